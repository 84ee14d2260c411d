package localzone

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	findingLifetime = time.Minute
	// retryAfter is how long a failure to ask the upstream is cached.
	retryAfter = time.Second
)

var errTruncated = errors.New("the reply is truncated")

// A Guard remembers which zones are served by the upstreams that their queries would go to.
// The zero Guard is ready for use.
type Guard struct{ states [len(zones)]state }

type state struct {
	asking sync.Mutex
	last   atomic.Pointer[Finding]
}

func (g *Guard) state(z *Zone) *state { return &g.states[slices.Index(zones[:], *z)] }

// A Finding says whether the upstream serves a zone.
type Finding struct {
	Served bool
	// Err is why that is not known. The query must then fail.
	Err  error
	ends time.Time
}

// Ask sends the upstream a recursive query for a name's SOA. It must end in bounded time.
type Ask func(name wire.Name) (*wire.Message, error)

// Known returns the finding for a zone, or nil if [Guard.Find] has to ask.
func (g *Guard) Known(z *Zone, now time.Time) *Finding {
	if f := g.state(z).last.Load(); f != nil && now.Before(f.ends) {
		return f
	}
	return nil
}

// Find returns the finding for a zone. Concurrent callers share one query. While the upstream does not
// answer, its last answer stays in use.
func (g *Guard) Find(z *Zone, ask Ask) *Finding {
	state := g.state(z)
	state.asking.Lock()
	defer state.asking.Unlock()
	if f := g.Known(z, time.Now()); f != nil {
		return f
	}
	served, err := z.servedBy(ask)
	f := &Finding{Served: served, ends: time.Now().Add(findingLifetime)}
	if err != nil {
		f = &Finding{Err: fmt.Errorf("asking whether the upstream serves %s: %w", z.apex, err), ends: time.Now().Add(retryAfter)}
		if last := state.last.Load(); last != nil && last.Err == nil {
			f.Served, f.Err = last.Served, nil
		}
	}
	state.last.Store(f)
	return f
}

// servedBy ignores AA: a site's resolver may forward the zone, and a public one sets AA for its own
// empty copy.
func (z *Zone) servedBy(ask Ask) (bool, error) {
	reply, err := ask(z.probe)
	if err != nil {
		return false, err
	}
	switch rcode := reply.Rcode(); {
	case wire.Has(reply.Bytes, wire.FlagTC):
		return false, errTruncated
	case rcode == dns.RcodeRefused && !wire.Has(reply.Bytes, wire.FlagRA):
		return true, nil // It is no resolver, and may serve another zone below the apex.
	case rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError:
		return false, fmt.Errorf("it answered %s", wire.RcodeName(rcode))
	}
	for record := range reply.Records() {
		if record.Type == dns.TypeSOA && reply.Rcode() == dns.RcodeNameError {
			return reply.Owner(record).Within(z.apex) && !isPlaceholder(reply, record), nil
		}
	}
	return reply.Rcode() == dns.RcodeSuccess, nil // The name does not exist in the public DNS.
}

// placeholders are the mailboxes in the SOA records of empty zones: those of RFC 6303 and
// Unbound, of BIND, of PowerDNS Recursor, and of the AS112 servers (RFC 7534).
var placeholders = []wire.Name{nobody, wire.Root, wire.MustName("root"), wire.MustName("hostmaster.root-servers.org")}

// isPlaceholder reports whether an SOA is that of an empty zone, or of IANA's.
func isPlaceholder(reply *wire.Message, soa wire.Record) bool {
	rr, err := reply.RR(soa)
	if err != nil {
		return true
	}
	data := []byte(rr.Data)
	mailbox, err := wire.SkipName(data, 0)
	return err != nil || wire.NameAt(data, 0).Within(wire.MustName("iana.org")) || slices.Contains(placeholders, wire.NameAt(data, mailbox))
}
