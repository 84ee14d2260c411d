package server

import (
	"runtime"
	"strings"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
)

const (
	// socketsPerClient is what the client of a group of upstreams gets, if there are enough.
	socketsPerClient = 1024
	// These minimums apply even if the limit on descriptors is too low for them.
	minSocketsPerClient, minConnections = 8, 8
	// ownFiles covers the standard streams, the runtime, the state file, the control socket, the
	// key's holder, and the files of a reload.
	ownFiles = 32
	// redisPerCPU is the size of the Redis client's pool.
	redisPerCPU = 10
)

// A socketPlan shares out the descriptors, so that clients cannot take those that the
// upstreams, the store or a reload need.
type socketPlan struct {
	// limit is what the process has, and wanted what the settings could use.
	limit, wanted int
	// connections is for clients, and perClient for each [resolverclient.Client].
	connections, perClient int
}

// planSockets gives the upstreams up to a quarter of what can be shared out, and more if
// MAX_CONNECTIONS leaves more. They need few, until replies are slow.
func planSockets(s *config.Settings, limit int) socketPlan {
	cpus, clients := runtime.GOMAXPROCS(0), countClients(s)
	// Each CPU may have a UDP socket for each address.
	own := ownFiles + len(s.Listen)*(1+cpus) + s.MaxTransfers + budget.Spare(s.MaxTransfers)
	if s.HTTPListen != "" {
		own += maxHTTPConnections
	}
	if strings.Contains(s.ReplayStore, "://") {
		own += redisPerCPU * cpus
	}
	// On a large machine that is far more than is ever used at once.
	free := limit - min(own, limit/2)
	forUpstreams := min(clients*socketsPerClient, max(free/4, free-s.MaxConnections))
	p := socketPlan{limit: limit, wanted: own + s.MaxConnections + clients*socketsPerClient}
	p.perClient = max(forUpstreams/clients, minSocketsPerClient)
	p.connections = min(max(free-clients*p.perClient, minConnections), s.MaxConnections)
	return p
}

func (p socketPlan) announce(log *zerolog.Logger) {
	if p.limit < p.wanted {
		log.Warn().Int("descriptors", p.limit).Int("wanted", p.wanted).Int("connections", p.connections).Int("sockets_per_route", p.perClient).
			Msg("the limits are lowered to fit the file descriptors; to get the full limits, raise ulimit -n or LimitNOFILE")
	}
}
