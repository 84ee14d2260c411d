// Package route says which upstreams serve a name, and how that hop is secured.
// A Table is immutable.
package route

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Kind is the requests that a route takes.
type Kind uint8

// The kinds of route.
const (
	Everything Kind = iota
	Queries
	Privileged
	// Notifies is narrower than Privileged, and each goes to all of the route's upstreams.
	Notifies
)

// KindOf returns the narrowest kind of route that takes a request.
func KindOf(request *wire.Message) Kind {
	switch {
	case wire.Opcode(request.Bytes) == dns.OpcodeNotify:
		return Notifies
	case request.IsPrivileged():
		return Privileged
	}
	return Queries
}

// A Route is a group of upstreams and the signatures used with them.
type Route struct {
	Zones []wire.Name
	Only  Kind

	Client *resolverclient.Client
	// LookupClient carries KEY lookups. It differs from Client where a connection is
	// authenticated by a KEY, since it has to work before that KEY is known.
	LookupClient *resolverclient.Client
	// Each has a client for each upstream, if the route is for Notifies.
	Each []*resolverclient.Client

	// Sign is the scheme of our signatures on requests.
	Sign        wire.Scheme
	SignQueries bool
	TSIG        *tsig.Key
	// Token, unless nil, goes with each of our SIG Zeros.
	Token Token
	// Signers are the names, one of which must sign each reply that has no TSIG.
	Signers []string
}

// A Token is a workload's token. It has no private key, since KEY lookups are handed the routes.
type Token interface {
	// Attach returns an unsigned request with the token in it, for key to sign next.
	Attach(request []byte, key *sigzero.PublicKey, sigzeroType uint16) (_ []byte, hadEDNS bool, err error)
}

// HasSigner reports whether name, in lower case with its final dot, is among the signers.
func (r *Route) HasSigner(name string) bool { return slices.Contains(r.Signers, name) }

// A Table finds routes.
type Table struct {
	byZone map[wire.Name]*byKind
}

type byKind [Notifies + 1]*Route

// NewTable returns a table of the routes, of which one must take everything under
// the root. Of two for the same zone and kind, the later counts.
func NewTable(routes ...*Route) *Table {
	t := &Table{byZone: map[wire.Name]*byKind{}}
	for _, r := range routes {
		for _, zone := range r.Zones {
			if t.byZone[zone] == nil {
				t.byZone[zone] = new(byKind)
			}
			t.byZone[zone][r.Only] = r
		}
	}
	return t
}

// Find returns the route with the longest zone that contains name, which is in wire
// format and may be empty. At one zone, a route for just that kind comes first.
func (t *Table) Find(name []byte, qtype uint16, kind Kind) *Route {
	if len(t.byZone) > 1 && len(name) > 1 {
		var buf [wire.MaxNameSize]byte
		name = wire.Lower(append(buf[:0], name...))
		if qtype == dns.TypeDS { // It lives on the parent's side of a zone cut.
			name = name[1+name[0]:]
		}
		for ; len(name) > 1; name = name[1+name[0]:] {
			if r := t.byZone[wire.Name(name)].find(kind); r != nil {
				return r
			}
		}
	}
	return t.byZone[wire.Root].find(kind)
}

func (b *byKind) find(kind Kind) *Route {
	if b == nil {
		return nil
	}
	if kind == Notifies && b[kind] == nil {
		kind = Privileged
	}
	return cmp.Or(b[kind], b[Everything])
}
