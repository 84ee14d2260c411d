// Package bearer is how a workload's token travels: in an EDNS option that the request's SIG Zero
// covers, on a connection whose ALPN name says that the server will not forward it.
// docs/reference/tokens.md has the format.
package bearer

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Option is in the range for local use (RFC 6891, 9).
const Option uint16 = 65321

// ErrNotTaken is a server that has not chosen the [ALPN] name.
var ErrNotTaken = errors.New("it takes no tokens, so none is sent; it must be a sig0proxy with an issuer, and nothing in between may end TLS")

// ALPN returns the name of a protocol, such as "dot", for a server that takes tokens.
func ALPN(protocol string) string { return "sig0proxy-token/" + protocol }

// Protocols puts the [ALPN] name of the last of the usual protocols before them. For HTTPS that is HTTP/1.1.
func Protocols(usual []string) []string {
	return slices.Concat([]string{ALPN(usual[len(usual)-1])}, usual)
}

// Value returns the option's value. key is the data of the KEY record that signs the request.
func Value(key []byte, token string) []byte {
	return slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(key))), key, []byte(token))
}

// Split is the reverse of [Value].
func Split(value []byte) (key, token []byte, ok bool) {
	if len(value) < 2 {
		return nil, nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(value))
	if end > len(value) {
		return nil, nil, false
	}
	return value[2:end], value[end:], true
}

// Rejection returns the reason that a gateway gives for refusing a token, or else nothing.
func Rejection(reply *wire.Message) string {
	const codeSize = 2
	if why, _ := reply.Option(dns.EDNS0EDE); len(why) > codeSize && reply.Rcode() == dns.RcodeNotAuth {
		return string(why[codeSize:])
	}
	return ""
}
