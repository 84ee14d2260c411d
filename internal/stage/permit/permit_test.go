package permit_test

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const granted, passed = "granted", "passed"

var (
	denied, untrusted, undecided = refusal.Denied.Label(), refusal.UntrustedKey.Label(), refusal.PolicyUndecided.Label()
	badUpdate, badRegistration   = refusal.BadUpdate.Label(), refusal.BadRegistration.Label()
)

func scenarios() map[string]scenario {
	const (
		everyone  = "grant * zonesub; grant 0.0.0.0/0 zonesub;"
		ownName   = "grant *.example.test self . A;"
		byAddress = "grant 192.0.2.0/24 zonesub;"
		pass      = "pass 192.0.2.0/24 example.test;"
		claim     = "claim 192.0.2.0/24 dyn.example.test;"
		elsewhere = "claim 198.51.100.0/24 dyn.example.test;"
		register  = "register 192.0.2.0/24 iot.example.test;"
	)
	axfr, deleteAll := testpeer.Query(zone, dns.TypeAXFR), alice.Sign(testpeer.Update(zone, "delete alice"))
	device := testpeer.NewCredential("lamp.iot.example.test", wire.SIG0)
	metaRecord := &dns.RFC3597{Hdr: dns.RR_Header{Name: device.Name, Rrtype: dns.TypeAXFR, Class: dns.ClassINET}}
	registration := lamp.Register(3600, 3600)
	forgedRegistration := bytes.Clone(registration)
	forgedRegistration[len(registration)-8] ^= 1

	return map[string]scenario{
		"SIGZERO, own name":      {policy: ownName, request: alice.Sign(add("alice")), want: granted},
		"SIG(0), own name":       {policy: ownName, request: bob.Sign(add("bob")), want: granted},
		"TSIG, own name":         {policy: ownName, request: alice.In(wire.TSIG).Sign(add("alice")), want: granted},
		"another's name":         {policy: ownName, request: alice.Sign(add("bob")), want: denied},
		"no policy":              {request: alice.Sign(add("alice")), want: denied},
		"outside the zone":       {policy: everyone, request: alice.Sign(add("other.test.")), want: refusal.NotZone.Label()},
		"malformed":              {policy: everyone, request: alice.Sign(testpeer.WithRecord(add("alice"), wire.Update, metaRecord)), want: badUpdate},
		"transfer":               {policy: "grant * transfer *;", request: alice.Sign(axfr), want: granted},
		"transfer, update rules": {policy: everyone, request: alice.Sign(axfr), want: denied},

		"forged SIGZERO":   {policy: everyone, request: alice.Forge(add("alice")), want: untrusted},
		"forged SIG(0)":    {policy: everyone, request: bob.Forge(add("bob")), want: untrusted},
		"forged TSIG":      {policy: everyone, request: alice.In(wire.TSIG).Forge(add("alice")), want: untrusted},
		"unknown signer":   {policy: everyone, request: stranger.Sign(add("stranger")), want: untrusted},
		"unknown TSIG key": {policy: everyone, request: stranger.In(wire.TSIG).Sign(add("stranger")), want: untrusted},
		"never verified":   {policy: everyone, request: alice.Sign(add("alice")), unchecked: true, want: untrusted},

		"unsigned, rule for its address": {policy: byAddress, request: add("www"), want: granted},
		"unsigned, over UDP":             {policy: byAddress, request: add("www"), overUDP: true, want: denied},
		"unsigned, rule for any signer":  {policy: "grant * zonesub;", request: add("www"), want: denied},
		"signed, rule for its address":   {policy: byAddress, request: alice.Sign(add("www")), want: denied},
		"REQUIRE_SIGNED, unsigned":       {policy: everyone, request: add("www"), requireSigned: true, want: untrusted},
		"REQUIRE_SIGNED, signed":         {policy: everyone, request: alice.Sign(add("www")), requireSigned: true, want: granted},

		"pass, denied":          {policy: ownName + pass, request: alice.Sign(add("bob")), want: passed},
		"pass, unknown signer":  {policy: everyone + pass, request: stranger.Sign(add("www")), want: passed},
		"pass, REQUIRE_SIGNED":  {policy: everyone + pass, request: add("www"), requireSigned: true, want: passed},
		"pass, but granted":     {policy: pass + ownName, request: alice.Sign(add("alice")), want: granted},
		"pass, another network": {policy: "pass 198.51.100.0/24 example.test;", request: add("www"), want: denied},
		"pass, another zone":    {policy: "pass 192.0.2.0/24 other.test;", request: add("www"), want: denied},

		"delete all, granted types": {policy: ownName, request: deleteAll, ask: withTypes("A 192.0.2.7"), want: granted},
		"delete all, another type":  {policy: ownName, request: deleteAll, ask: withTypes("TXT x"), want: denied},
		"undecided":                 {policy: "grant * zonesub;", request: deleteAll, want: undecided},
		"undecided, pass":           {policy: "grant * zonesub;" + pass, request: deleteAll, want: undecided},

		"claim":                       {policy: claim, request: claiming("guest.dyn"), want: granted},
		"claim, a neighbour's name":   {policy: claim, request: claiming("other.dyn"), want: denied},
		"claim, gains no other grant": {policy: everyone + claim, request: claiming("www"), want: denied},
		"claim, another network":      {policy: elsewhere, request: claiming("guest.dyn"), want: untrusted},
		"claim, never verified":       {policy: claim, request: claiming("guest.dyn"), unchecked: true, want: untrusted},

		"registration":                  {policy: register, request: registration, want: granted},
		"registration, forged":          {policy: register, request: forgedRegistration, want: untrusted},
		"registration, denied name":     {policy: "deny * subdomain iot.example.test;" + register, request: registration, want: denied},
		"registration, another network": {policy: "register 198.51.100.0/24 iot.example.test;", request: registration, want: untrusted},
		"near miss":                     {policy: register, request: device.Sign(add("lamp.iot")), want: badRegistration},
		"near miss, malformed":          {policy: register, request: device.Sign(testpeer.WithRecord(add("lamp.iot"), wire.Update, metaRecord)), want: badUpdate},
		"near miss, pass":               {policy: register + pass, request: device.Sign(add("lamp.iot")), want: passed},

		// A stranger could have put guest's KEY in the zone, so a wildcard must not match it.
		"open domain, looked up":         {policy: everyone + "register ::1 dyn.example.test;", request: guest.Sign(add("www")), origin: auth.LookedUp, want: denied},
		"open domain, pinned":            {policy: everyone + "register ::1 dyn.example.test;", request: guest.Sign(add("www")), want: granted},
		"open domain, looked up by name": {policy: "grant guest.dyn.example.test zonesub;" + claim, request: guest.Sign(add("www")), origin: auth.LookedUp, want: granted},
		"closed domain, looked up":       {policy: everyone + claim, request: alice.Sign(add("www")), origin: auth.LookedUp, want: granted},
	}
}

// outcome says what a ruling allows, and fails the test if it allows two things.
func outcome(t *testing.T, ruling permit.Ruling, err error) string {
	t.Helper()
	switch {
	case err != nil && ruling.Grant == nil && ruling.Passed == nil:
		return reason(err)
	case err == nil && ruling.Grant != nil && ruling.Passed == nil:
		return granted
	case err == nil && ruling.Grant == nil && ruling.Passed != nil:
		return passed
	}
	t.Fatalf("the ruling contradicts itself: %+v, %v", ruling, err)
	return ""
}

func TestDecide(t *testing.T) {
	for name, s := range scenarios() {
		t.Run(name, func(t *testing.T) {
			ruling, err := permit.Decide(t.Context(), s.newCase(t))
			if got := outcome(t, ruling, err); got != s.want {
				t.Errorf("got %s (%v), want %s", got, err, s.want)
			}
			if ruling.Passed != nil && !bytes.Equal(ruling.Passed.Bytes, s.request) {
				t.Error("a passed request was changed")
			}
		})
	}
}

func TestAGrantIsForTheRequestAsItCame(t *testing.T) {
	s := scenario{policy: "grant * self .;", request: alice.Sign(add("alice"))}
	if got := s.grant(t).Message().Bytes; !bytes.Equal(got, s.request) {
		t.Errorf("the grant is for\n%v", testpeer.Unpack(got))
	}
}

// The upstream may have hidden a type from us, so our key must not go on "delete everything".
func TestAGrantIsForTheNarrowedUpdate(t *testing.T) {
	s := scenario{policy: "grant * self . A;", request: alice.Sign(testpeer.Update(zone, "delete alice")), ask: withTypes("A 192.0.2.7")}
	m := testpeer.Unpack(s.grant(t).Message().Bytes)
	if len(m.Ns) != 1 || m.Ns[0].Header().Rrtype != dns.TypeA || m.Ns[0].Header().Class != dns.ClassANY || len(m.Answer) == 0 {
		t.Errorf("want prerequisites, and a deletion of the A records alone; got\n%v", m)
	}
}

// Explain assumes that the signers are trusted, so this takes the scenarios in which they are.
func TestExplainAgreesWithDecide(t *testing.T) {
	for name, s := range scenarios() {
		c := s.newCase(t)
		if class := c.Request.Class(); class != auth.Verified && (class != auth.Unsigned || s.requireSigned) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			request := policy.Request{Message: c.Request.Message(), Signers: c.Request.Signers(c.Policy), Source: source, Stream: c.Proven}
			e := permit.Explain(t.Context(), permit.Hypothesis{Request: request, SIGZeros: c.Request.SIGZeros(), SIGZEROType: c.SIGZEROType}, c.Policy, c.Ask)
			got := granted
			if e.Pass != nil {
				got = passed
			} else if e.Refusal != nil {
				got = reason(e.Refusal)
			}
			if got != s.want {
				t.Errorf("got %s, want %s", got, s.want)
			}
			ruling, _ := permit.Decide(t.Context(), c)
			if got != passed && (!reflect.DeepEqual(e.Changes, ruling.Changes) || !reflect.DeepEqual(e.Enrolment, c.Enrolment)) {
				t.Errorf("Explain says %+v, and Decide %+v", e, ruling)
			}
		})
	}
}

func TestExplainSaysWhyAnUpdateIsNoRegistration(t *testing.T) {
	h := permit.Hypothesis{
		Request:  policy.Request{Message: testpeer.Scan(add("lamp.iot")), Source: source},
		SIGZeros: []sigzero.Signature{{Signer: "lamp.iot.example.test."}},
	}
	e := permit.Explain(t.Context(), h, testpeer.Must(policy.Parse("policy", "register 192.0.2.0/24 iot.example.test;")), upstreamDown)
	if e.NearMiss == nil || e.Enrolment != nil || e.Refusal == nil {
		t.Errorf("got %+v", e)
	}
}

// With two signatures, one stranger's key must not decide for the other signer.
func TestOnlyAnUpdateWithOneSignatureEnrols(t *testing.T) {
	rules := testpeer.Must(policy.Parse("policy", "claim 192.0.2.0/24 dyn.example.test;"))
	one := []sigzero.Signature{{Signer: guest.Name}}
	for name, c := range map[string]struct {
		request    []byte
		signatures []sigzero.Signature
		want       bool
	}{
		"one":      {add("guest.dyn"), one, true},
		"none":     {add("guest.dyn"), nil, false},
		"two":      {add("guest.dyn"), append(one, sigzero.Signature{Signer: alice.Name}), false},
		"transfer": {testpeer.Query(zone, dns.TypeAXFR), one, false},
	} {
		h := permit.Hypothesis{Request: policy.Request{Message: testpeer.Scan(c.request), Source: source}, SIGZeros: c.signatures}
		if got := permit.Explain(t.Context(), h, rules, upstreamDown).Enrolment != nil; got != c.want {
			t.Errorf("%s: it enrols: %t, want %t", name, got, c.want)
		}
	}
}
