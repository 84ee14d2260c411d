//go:build linux

package bench

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// quicAgainstCoreDNS has each take queries on one QUIC connection, and forward them to Knot.
func (w *world) quicAgainstCoreDNS(b *testing.B) (ours, yardstick *subject) {
	b.Helper()
	certificate, at := testpeer.SelfSigned(b, "dns.test"), testpeer.FreeAddr(b)
	l := generatorOf(shareQUIC, outstanding, prepared(names, true, func(n int) exchange { return plain(query(n)) }))
	settings := w.settings(b, testpeer.Settings{"TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile})
	settings["LISTEN"] += ",quic://" + at.String()
	ours = startProxy(b, "sig0proxy", settings, l)
	ours.addr = at

	b.Setenv("GOMAXPROCS", "1") // It is pinned only once it has counted the cores.
	coredns := testpeer.CoreDNS(b, certificate, fmt.Sprint("forward . ", w.server.Addr))
	pin(b, coredns.PID(), subjectCore)
	return ours, &subject{name: "CoreDNS", addr: coredns.Addr, pids: []int{coredns.PID()}, load: l}
}

type quicAsker struct{ *resolverclient.Client }

func shareQUIC(to netip.AddrPort, clients int) []asker {
	address := testpeer.Must(resolverclient.ParseAddress("quic://" + to.String()))
	shared := testpeer.Must(resolverclient.New(resolverclient.Config{Upstreams: []resolverclient.Address{address}, AcceptAnyKey: true}))
	return slices.Repeat([]asker{quicAsker{shared}}, clients)
}

func (q quicAsker) ask(request []byte, deadline time.Time) ([]byte, error) {
	query := resolverclient.Query{Message: request, Timeout: time.Until(deadline)}
	reply, err := q.Exchange(context.Background(), query, func(resolverclient.Reply) error { return nil })
	if err != nil {
		return nil, err
	}
	return append(request[:2:2], reply.Message[2:]...), nil // With the ID that QUIC has left out.
}

func (q quicAsker) Close() error {
	q.Client.Close()
	return nil
}
