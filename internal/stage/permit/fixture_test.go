package permit_test

import (
	"context"
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const zone = "example.test"

var (
	// The proxy knows the keys of these three. It knows no other.
	alice = testpeer.NewCredential("alice.example.test", wire.SIGZERO)
	bob   = testpeer.NewCredential("bob.example.test", wire.SIG0)
	// guest's name is in the domain of the claim rule.
	guest = testpeer.NewCredential("guest.dyn.example.test", wire.SIGZERO)

	stranger = testpeer.NewCredential("stranger.example.test", wire.SIGZERO)
	lamp     = testpeer.NewDevice("lamp")

	// source is where every request comes from. Nothing is sent to it.
	source = netip.MustParseAddr("192.0.2.1")
)

// A scenario is a request, how it arrives, and what permit should say.
type scenario struct {
	policy  string
	request []byte

	overUDP, requireSigned bool
	// origin is where the proxy got the keys that it knows.
	origin auth.Origin
	// unchecked means that nobody has looked at the signature.
	unchecked bool
	// ask is the upstream. If it is nil, the upstream is down.
	ask policy.Ask

	// want is "granted", "passed", or the reason for a refusal.
	want string
}

func add(name string) []byte { return testpeer.Update(zone, "add "+name+" 60 A 192.0.2.7") }

// withTypes is an upstream at which every name has these records.
func withTypes(records ...string) policy.Ask {
	return func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		var answers []string
		for _, record := range records {
			answers = append(answers, name.String()+" 60 "+record)
		}
		return testpeer.Scan(testpeer.Reply(testpeer.Query(name.String(), qtype), dns.RcodeSuccess, answers...)), nil
	}
}

func upstreamDown(context.Context, wire.Name, uint16) (*wire.Message, error) {
	return nil, errors.New("the upstream is down")
}

// newCase verifies the request, but goes on where the proxy would already have refused it. So
// the tests show that permit is safe by itself.
func (s scenario) newCase(t *testing.T) permit.Case {
	t.Helper()
	c := permit.Case{
		Request: new(auth.Request), Source: source, Proven: !s.overUDP, RequireSigned: s.requireSigned,
		Policy: testpeer.Must(policy.Parse("policy", s.policy)), SIGZEROType: wire.TypeSIGZERO, Ask: s.ask,
	}
	if c.Ask == nil {
		c.Ask = upstreamDown
	}
	r := c.Request
	testpeer.NoError(t, r.Read(s.request, &sigzero.Verifier{Type: wire.TypeSIGZERO}, time.Now()))
	c.Match = permit.MatchOf(r, source, c.Policy)
	switch scheme := r.Message().Scheme; {
	case s.unchecked, scheme == wire.Unsigned:
	case scheme == wire.TSIG:
		key := testpeer.Must(keyfile.ParseTSIGKey(alice.TSIG.Algorithm + ":" + alice.Name + ":" + alice.TSIG.Secret))
		_ = r.VerifyTSIG(tsig.Keyring{key.Name(): key})
	case c.Enrolment != nil:
		_ = r.Verify(r.Candidates(c.Enrolment, r.OfferedKeys(c.Enrolment)), c.Enrolment)
	default:
		var known []auth.Sender
		for _, credential := range []testpeer.Credential{alice, bob, guest} {
			known = append(known, auth.Sender{Key: credential.Key.Public(), Origin: s.origin})
		}
		_ = r.Verify(known, nil)
	}
	return c
}

// grant returns the Grant of a scenario that must get one.
func (s scenario) grant(t *testing.T) *permit.Grant {
	t.Helper()
	ruling, err := permit.Decide(t.Context(), s.newCase(t))
	if ruling.Grant == nil || err != nil {
		t.Fatalf("not granted: %v", err)
	}
	return ruling.Grant
}

// claiming returns an update in which guest offers its own KEY, and changes another name.
func claiming(name string) []byte {
	return guest.Sign(testpeer.Update(zone, "add "+guest.Key.Public().String(), "add "+name+" 60 A 192.0.2.7"))
}

func reason(err error) string {
	why, _ := refusal.Of(err)
	return why.Label()
}
