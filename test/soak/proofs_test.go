package soak

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// The lone gateway reaches the DNSSEC zone over a hop without a key, and so does the reader the Simple
// Secure DNS zone. Only their proofs stand between that hop's faults and the clients.
const (
	signedZone, simpleZone = "signed.test.", "simple.test."
	genuine, forged        = "genuine", "forged!"
	// Every reply for a name with this label is falsified. A proxy gets past a single one by asking again.
	doomed        = "doomed"
	bogusRefused  = "bogus answer refused"
	simpleRefused = "false Simple answer refused"
)

func unsignedZone(name string) testpeer.Zone {
	return testpeer.Zone{
		Name: name, Records: "*.wild TXT " + genuine + "\n*.alias CNAME target\ntarget TXT " + genuine, Options: "allow-update { none; };",
	}
}

func falsify(p *testpeer.Packet) {
	p.Bytes = bytes.ReplaceAll(p.Bytes, []byte(genuine), []byte(forged))
}

// simpleFiles signs the zone again, and returns the files of its proofs and of its anchors.
func simpleFiles(t *testing.T, keys generation) (proofs, anchors string) {
	dir, apex := t.TempDir(), wire.MustName(simpleZone)
	z := testpeer.Must(simple.ReadZone(testpeer.WriteFile(t, dir, "zone", unsignedZone(simpleZone).Text()), apex))
	signer := simple.Signer{Key: keys.signing.Key.Signer().(ed25519.PrivateKey), Now: time.Now(), Lifetime: 24 * time.Hour}
	var signed, trusted strings.Builder
	testpeer.NoError(t, simple.WriteProofs(&signed, testpeer.Must(signer.Sign(z))))
	for _, c := range keys.trusted {
		fmt.Fprintln(&trusted, simple.AnchorLine(apex, c.Key.Signer().Public().(ed25519.PublicKey)))
	}
	return testpeer.WriteFile(t, dir, "proofs", signed.String()), testpeer.WriteFile(t, dir, "anchors", trusted.String())
}

// provingClient waits as long as it takes while nothing is disturbed, since it then may not fail.
func (c *chain) provingClient(p *proxy, transport client.Transport) *client.Client {
	cl := newClient(p.addr, transport)
	if !c.stormy.Load() {
		cl.Timeout = settleTime
	}
	return cl
}

func txtQuery(name string) []byte {
	query := new(dns.Msg).SetQuestion(name, dns.TypeTXT).SetEdns0(1232, false)
	query.AuthenticatedData = true
	return testpeer.Must(query.Pack())
}

func (c *chain) validatedQueries() kind {
	isBogus := func(why *dns.EDNS0_EDE) bool { return why.InfoCode == dns.ExtendedErrorCodeDNSBogus }
	return kind{name: "validated query", causes: []string{bogusRefused}, try: c.provenQueries(c.lone, signedZone, bogusRefused, isBogus)}
}

func (c *chain) simpleQueries() kind {
	return kind{
		name: "Simple Secure DNS query", flawless: true, causes: []string{simpleRefused},
		try: c.provenQueries(c.reader, simpleZone, simpleRefused, says(refusal.SimpleWrong)),
	}
}

// provenQueries never repeat a name, so that no failure is remembered for the next. They count the refusals
// of false answers under the name refused.
func (c *chain) provenQueries(p *proxy, zone, refused string, isFalse reason) func(context.Context, *rand.Rand) bool {
	turn := 0
	return func(ctx context.Context, rng *rand.Rand) bool {
		branch := pick(rng, []string{"wild", "alias", "nothing"})
		name := fmt.Sprintf("%x.%s.%s", rng.Uint64(), branch, zone)
		if turn++; turn%2 == 1 && branch != "nothing" {
			name = doomed + "." + name
		}
		reply, err := c.provingClient(p, anyTransport(rng)).Exchange(ctx, txtQuery(name))
		if err != nil {
			return false
		}
		if reply.Msg.Rcode == dns.RcodeServerFailure {
			if isFalse.isIn(reply) {
				c.tally.add(refused)
			}
			return false
		}
		got := dns.RcodeToString[reply.Msg.Rcode]
		for _, rr := range reply.Msg.Answer {
			got += " " + strings.ToLower(rr.Header().Name+"="+dns.Field(rr, 1))
		}
		if reply.Msg.AuthenticatedData != (zone == signedZone) || got != map[string]string{
			"wild":    "NOERROR " + name + "=" + genuine,
			"alias":   "NOERROR " + name + "=target." + zone + " target." + zone + "=" + genuine,
			"nothing": "NXDOMAIN",
		}[branch] {
			c.ledger.noteBroken("answers that their proofs should have stopped", fmt.Sprintf("%s: %s, ad=%t", name, got, reply.Msg.AuthenticatedData))
		}
		return true
	}
}

// A reason picks out an Extended DNS Error.
type reason func(*dns.EDNS0_EDE) bool

func says(r refusal.Reason) reason {
	return func(why *dns.EDNS0_EDE) bool { return why.ExtraText == r.Error() }
}

func (r reason) isIn(reply *client.Reply) bool {
	opt := reply.Msg.IsEdns0()
	return opt != nil && slices.ContainsFunc(opt.Option, func(option dns.EDNS0) bool {
		why, ok := option.(*dns.EDNS0_EDE)
		return ok && r(why)
	})
}
