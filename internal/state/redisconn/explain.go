package redisconn

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// ErrNonsense is for a reply that no script of ours gives.
var ErrNonsense = fmt.Errorf("%w: the server's reply makes no sense", storeerr.ErrUnavailable)

var errMaxmemory = remedy.With(fmt.Errorf("%w: the server has reached its maxmemory", storeerr.ErrFull),
	"raise maxmemory in Redis, or remove other programs' keys; keep maxmemory-policy noeviction")

// These are the signs that Redis is there, and does not let us in.
var (
	notPermitted     = []string{"NOPERM", "can't run this command", "can't access", "ACL failure"}
	wrongPassword    = []string{"WRONGPASS", "NOAUTH", "without any password configured"}
	wrongCertificate = []string{"certificate"}
)

// remedies go by the text of an error, since Redis before version 7 buries the code of a
// script's command in a message of its own. The first that fits counts.
var remedies = []struct {
	signs []string
	fix   string
}{
	{[]string{"READONLY"}, "this is a replica, so name the primary, or use redis+sentinel://"},
	{[]string{"MOVED ", "ASK "}, "this is a node of a cluster, so use redis+cluster://"},
	{[]string{"unknown command 'eval", "unknown command `eval"}, "if this is a Sentinel, use redis+sentinel://"},
	{notPermitted, "give our Redis user the access list in docs/reference/redis.md#what-redis-needs"},
	{wrongPassword, "put the user and password that Redis expects in REPLAY_STORE"},
	{[]string{"NOREPLICAS"}, "bring Redis's replicas back, or lower its min-replicas-to-write"},
	{[]string{"MISCONF"}, "Redis cannot write its files, so make room on its disk, or see its log"},
	{[]string{"LOADING"}, "wait until Redis has loaded its data"},
	{[]string{"CLUSTERDOWN"}, "bring the cluster's primaries back, until every slot is served"},
	{wrongCertificate, "correct REPLAY_STORE_CA_FILE, or REPLAY_STORE_CERT if Redis asks for one"},
	{[]string{"unknown version"}, "run one release on all replicas"},
}

// Explain turns an error of the client library into one of ours.
func (c *Conn) Explain(err error) error {
	if err == nil {
		return nil
	}
	// A server quotes the arguments of a command that it does not know, AUTH included.
	text, _, _ := strings.Cut(err.Error(), ", with args")
	for _, secret := range c.secrets {
		text = strings.ReplaceAll(text, secret, "***")
	}
	if redis.IsOOMError(err) || strings.Contains(text, "-OOM ") {
		return errMaxmemory
	}
	if !errors.Is(err, redis.ErrClosed) {
		c.reloadSlots()
	}
	shows := func(sign string) bool { return strings.Contains(text, sign) }
	kind := storeerr.ErrUnavailable
	if slices.ContainsFunc(slices.Concat(notPermitted, wrongPassword, wrongCertificate), shows) {
		kind = storeerr.ErrRejected
	}
	cause := fmt.Errorf("%w: %s", kind, text)
	switch {
	case c.IsMoving(err):
		return remedy.With(fmt.Errorf("%w: the cluster is moving our slot: %s", storeerr.ErrUnavailable, text),
			`wait until that ends; if it has been interrupted, run "redis-cli --cluster fix"`)
	case errors.Is(err, errSentinels):
		return remedy.With(cause, "start a Sentinel, or correct the hosts, the name, sentinel_username or sentinel_password in REPLAY_STORE")
	}
	for _, r := range remedies {
		if slices.ContainsFunc(r.signs, shows) {
			return remedy.With(cause, r.fix)
		}
	}
	return cause
}
