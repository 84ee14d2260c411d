package answer_test

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// No test may talk to another machine, so the hop is described rather than made.
func TestAKeyFromAnUnprotectedHopIsNotVouchedFor(t *testing.T) {
	const both = wire.FlagAA | wire.FlagAD
	host := auth.Host{Key: testpeer.NewCredential("gateway.test", wire.SIGZERO).Key, Type: wire.TypeSIGZERO}
	for _, c := range []struct {
		name    string
		qtype   uint16
		reply   hop.Reply
		signing wire.Scheme
		want    uint16
	}{
		{"KEY from afar", dns.TypeKEY, hop.Reply{}, wire.Unsigned, 0},
		{"KEY from afar, signed by us", dns.TypeKEY, hop.Reply{}, wire.SIGZERO, 0},
		{"KEY over TLS", dns.TypeKEY, hop.Reply{Protected: true}, wire.SIGZERO, both},
		{"KEY over loopback", dns.TypeKEY, hop.Reply{Local: true}, wire.Unsigned, both},
		{"KEY over loopback, signed by us", dns.TypeKEY, hop.Reply{Local: true}, wire.SIGZERO, wire.FlagAA},
		{"an address from afar", dns.TypeA, hop.Reply{}, wire.Unsigned, both},
		{"an address from afar, signed by us", dns.TypeA, hop.Reply{}, wire.SIGZERO, wire.FlagAA},
	} {
		var (
			request auth.Request
			w       answer.Writer
		)
		if err := request.Read(testpeer.Query("host.test", c.qtype), &sigzero.Verifier{Type: host.Type}, time.Now()); err != nil {
			t.Fatal(err)
		}
		w.Open(answer.Recipient{Request: &request, Host: host})
		w.Allow(answer.Signing{Unsigned: c.signing})
		c.reply.Message = new(wire.Message)
		if err := c.reply.Scan(request.Message().Reply(nil, dns.RcodeSuccess, both, wire.ExtendedError{}), host.Type); err != nil {
			t.Fatal(err)
		}
		if got := wire.Flags(w.Relay(c.reply).Bytes) & both; got != c.want {
			t.Errorf("%s: flags %#04x, want %#04x", c.name, got, c.want)
		}
	}
}
