package answer

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Cookies end here (RFC 7873). Some clients drop replies without one once they have seen
// one, so it cannot depend on which upstream, or the cache, had the answer.
const (
	clientCookieSize = 8
	// cookieSize is a client's part and ours, and maxCookieSize that and another server's.
	cookieSize, maxCookieSize = 16, 40
	cookieOptionSize          = 4 + cookieSize
)

var cookieSeed = maphash.MakeSeed()

// clientCookie returns the client's part of the request's cookie, or nil.
func (w *Writer) clientCookie() []byte {
	value, _ := w.request().Option(dns.EDNS0COOKIE)
	if n := len(value); n == clientCookieSize || cookieSize <= n && n <= maxCookieSize {
		return value[:clientCookieSize]
	}
	return nil
}

// addCookie gives w.out the client's cookie, which is what guards it against forged
// replies, and ours. Ours is never demanded back and earns no trust, so it needs no
// secret, and replicas need not agree on it (5.2.4).
func (w *Writer) addCookie() {
	client := w.clientCookie()
	var m wire.Message
	// A FORMERR without OPT tells the client to try without EDNS (RFC 6891, 7).
	if client == nil || m.Scan(w.out, w.to.Host.Type) != nil || !m.HasEDNS() && m.Rcode() == dns.RcodeFormatError {
		return
	}
	type holder struct {
		cookie [clientCookieSize]byte
		addr   netip.Addr
	}
	var cookie [cookieSize]byte
	copy(cookie[:], client)
	binary.BigEndian.PutUint64(cookie[clientCookieSize:], maphash.Comparable(cookieSeed, holder{[clientCookieSize]byte(client), w.to.Addr}))
	w.out = m.WithOption(w.out, dns.EDNS0COOKIE, cookie[:])
}
