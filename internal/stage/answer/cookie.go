package answer

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The proxy answers DNS cookies itself (RFC 7873). Once some clients have seen a cookie, they drop
// replies without one. So the cookie must not depend on which upstream answered, or on the cache.
const (
	clientCookieSize = 8
	// cookieSize is the size of a client cookie plus ours. maxCookieSize allows for another server's.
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

// addCookie adds the client's cookie to w.out, which protects the client from forged replies, and our
// server cookie. We never check a server cookie, so it needs no secret, and replicas need not agree on
// it (5.2.4).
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
