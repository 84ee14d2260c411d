package testpeer

import (
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// CoreDNSCache starts a mock of CoreDNS with its cache and forward plugins. The first
// reply to a question has the flags that upstream gave it. Later ones come from the
// cache, which keeps RA and AD, and always sets AA. Nothing expires.
func CoreDNSCache(t testing.TB, upstream netip.AddrPort) *Mock {
	t.Helper()
	type key struct {
		name   string
		qtype  uint16
		do, cd bool
	}
	var cache sync.Map
	return NewMock(t, func(p *Packet) {
		query := Unpack(p.Bytes)
		opt, size := query.IsEdns0(), dns.MinMsgSize
		k := key{strings.ToLower(query.Question[0].Name), query.Question[0].Qtype, opt != nil && opt.Do(), query.CheckingDisabled}
		var reply *dns.Msg
		if kept, hit := cache.Load(k); hit {
			reply = kept.(*dns.Msg).Copy()
			reply.Id, reply.Authoritative = query.Id, true
		} else {
			var err error
			if reply, _, err = (&dns.Client{Net: "tcp", Timeout: time.Minute}).Exchange(query, upstream.String()); err != nil {
				return
			}
			if reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError {
				cache.Store(k, reply.Copy())
			}
		}
		if opt != nil {
			size = int(opt.UDPSize())
		}
		if !p.Stream {
			reply.Truncate(size)
		}
		p.Send(Must(reply.Pack()))
	})
}
