package validate

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// The stage as a whole is tested in test/validation.

func TestACompactDenialGetsItsRcodeBack(t *testing.T) {
	for flags, want := range map[uint32]int{0: dns.RcodeNameError, flagDO: dns.RcodeSuccess, flagDO | flagCO: dns.RcodeNameError} {
		c := about(testpeer.Scan(testpeer.Query("nothing.test", dns.TypeA)), wire.FlagRD)
		c.Add(wire.Additional, opt(flags, nil))
		query := testpeer.Scan(testpeer.Must(c.Bytes()))
		reply := testpeer.Scan(testpeer.Must(forClient(query, query, dnssec.ValidatedReply{Secure: true, Compact: true})))
		if reply.Rcode() != want || reply.OPT.TTL != flags {
			t.Errorf("EDNS flags %#x: got %s with %#x", flags, wire.RcodeName(reply.Rcode()), reply.OPT.TTL)
		}
	}
}
