package datasig_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	host, zone = sigzero.FlagsHost, uint16(0x0100)
	general    = 1
)

var now = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

func newKey(name string, flags uint16) *sigzero.PrivateKey {
	return testpeer.Must(sigzero.GenerateKey(name, flags, sigzero.ED25519))
}

func fixedKey(name string, flags uint16) *sigzero.PrivateKey {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	return testpeer.Must(sigzero.NewPrivateKey(testpeer.Must(sigzero.NewPublicKey(name, flags, sigzero.ED25519, private.Public())), private))
}

func records(lines ...string) []wire.RR {
	var m dns.Msg
	for _, line := range lines {
		m.Answer = append(m.Answer, testpeer.Must(dns.NewRR(line)))
	}
	return testpeer.Must(testpeer.Scan(testpeer.Must(m.Pack())).RRs(wire.Answer))
}

func sign(key *sigzero.PrivateKey, set []wire.RR) datasig.Signature {
	return testpeer.Must(datasig.Sign(key, set, now, now.Add(time.Hour)))
}

func checker(at time.Time, keys ...*sigzero.PublicKey) *datasig.Checker {
	return &datasig.Checker{
		Keys: func(context.Context, datasig.Signature) ([]*sigzero.PublicKey, error) { return keys, nil },
		Now:  func() time.Time { return at }, Limit: datasig.MaxChecks,
	}
}

func expectFault(t *testing.T, what string, err error, want datasig.Fault) {
	t.Helper()
	if f, ok := errors.AsType[*datasig.Failure](err); !ok || f.Fault != want {
		t.Errorf("%s: got %v, want fault %d", what, err, want)
	}
}

func TestWhoMaySign(t *testing.T) {
	for _, c := range []struct {
		signer string
		flags  uint16
		name   string
		want   bool
	}{
		{"a.example.", host, "A.example.", true},
		{"a.example.", 0, "a.example.", true},
		{"a.example.", host | general, "b.a.example.", false},
		{"a.example.", host | general, "example.", false},
		{"a.example.", host | 0x8000, "a.example.", false},
		{"a.example.", 0x0300, "a.example.", false},
		{"*.example.", host, "*.example.", true},
		{"*.example.", host, "a.example.", false},
		{"*.example.", host | general, "b.a.example.", true},
		{"*.example.", host | general, "example.", false},
		{"example.", zone, "b.a.example.", true},
		{"example.", zone, "example.", true},
		{"a.example.", zone, "b.example.", false},
	} {
		if got := datasig.MaySign(newKey(c.signer, c.flags).Public(), wire.MustName(c.name)); got != c.want {
			t.Errorf("%+v: got %t", c, got)
		}
	}
}

func TestASignatureCoversEveryFieldAndRecord(t *testing.T) {
	key, set := newKey("a.example.", host), records("a.example. 60 MX 1 m.example.", "a.example. 60 MX 2 n.example.")
	s, name := sign(key, set), set[0].Name()
	check := func(at time.Time, s datasig.Signature, set []wire.RR) error {
		return checker(at, key.Public()).Check(t.Context(), s, set[0].Name(), set)
	}
	testpeer.NoError(t, check(now, s, records("A.example. 9 MX 2 N.example.", "a.example. 60 MX 1 m.example.", "a.example. 60 MX 1 m.example.")))
	testpeer.NoError(t, check(now.Add(time.Hour), s, set))
	expectFault(t, "late", check(now.Add(time.Hour+time.Second), s, set), datasig.OutOfTime)
	expectFault(t, "early", check(now.Add(-time.Second), s, set), datasig.OutOfTime)
	expectFault(t, "a part", check(now, s, set[:1]), datasig.Wrong)
	expectFault(t, "another class", check(now, s, records("a.example. 60 CH MX 1 m.example.", "a.example. 60 MX 2 n.example.")), datasig.Wrong)
	expectFault(t, "another key", checker(now, newKey("b.example.", host).Public()).Check(t.Context(), s, name, set), datasig.NoKey)
	data := s.Record(name, 0).Data
	for i := range len(data) {
		changed := []byte(data)
		changed[i] ^= 1
		if s, err := datasig.Parse(string(changed)); err == nil && check(now, s, set) == nil {
			t.Errorf("byte %d is not covered", i)
		}
	}
}

func TestEveryAlgorithmSignsData(t *testing.T) {
	set := records("a.example. 60 A 192.0.2.1")
	for _, algorithm := range []sigzero.Algorithm{sigzero.RSASHA256, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED448, sigzero.MLDSA44} {
		key := testpeer.Must(sigzero.GenerateKey("a.example.", host, algorithm))
		testpeer.NoError(t, checker(now, key.Public()).Check(t.Context(), sign(key, set), set[0].Name(), set))
	}
}

func TestTheZoneKeysMode(t *testing.T) {
	for _, c := range []struct {
		flags []uint16
		want  datasig.Mode
	}{
		{nil, datasig.Mode{}},
		{[]uint16{host | 8}, datasig.Mode{}},
		{[]uint16{zone}, datasig.Mode{Static: true}},
		{[]uint16{zone, zone | general}, datasig.Mode{}},
		{[]uint16{zone | 8 | 4 | 2}, datasig.Mode{B: true}},
		{[]uint16{zone | 8, zone | 4, zone | 2}, datasig.Mode{B: true, Strong: true, Unique: true}},
	} {
		var keys []*sigzero.PublicKey
		for _, flags := range c.flags {
			keys = append(keys, newKey("example.", flags).Public())
		}
		if got := datasig.ModeOf(keys); got != c.want {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}

// The sample is what the first release with mode A stored. It must stay as it is.
func TestVersion1OfTheStoredFormIsRead(t *testing.T) {
	var lines []string
	for line := range strings.Lines(testpeer.ReadFile(t, "testdata/stored-v1.zone")) {
		if !strings.HasPrefix(line, ";") {
			lines = append(lines, line)
		}
	}
	all := records(lines...)
	key, data, stored := all[:1], all[1:3], all[3:]
	signatures := datasig.ReadStored(stored)
	if len(signatures) != 1 || signatures[0].Stored(data[0].Name()) != stored[0] {
		t.Fatalf("got %v", signatures)
	}
	testpeer.NoError(t, checker(now, datasig.KeysIn(key)...).Check(t.Context(), signatures[0], data[0].Name(), data))
	stored[0].Data = stored[0].Data[:5] + "\x02" + stored[0].Data[6:]
	if later := datasig.ReadStored(stored); later != nil {
		t.Errorf("a later version was read as %v", later)
	}
}

func TestEditsGiveAnRRsetAsItWillBe(t *testing.T) {
	before := records("a.example. 60 A 192.0.2.1", "a.example. 60 A 192.0.2.2")
	for script, want := range map[string]string{
		"add a 60 A 192.0.2.3":                      "123 changed",
		"add a 60 A 192.0.2.1":                      "12",
		"delete a A 192.0.2.3":                      "12",
		"delete a A 192.0.2.1;add a 60 A 192.0.2.1": "12",
		"add a 60 A 192.0.2.1;delete a A 192.0.2.1": "2 changed",
		"delete a A 192.0.2.1;add a 60 A 192.0.2.3": "23 changed",
		"add a 60 A 192.0.2.3;delete a":             " changed",
		"delete a;add a 60 A 192.0.2.3":             "3 changed",
		"add a 60 TXT other":                        "12",
	} {
		changes := testpeer.Must(testpeer.Scan(testpeer.Update("example.", strings.Split(script, ";")...)).RRs(wire.Update))
		after, changed := datasig.EditsOf(changes)[0].After(dns.TypeA, before)
		var hosts []byte
		for _, r := range after {
			hosts = append(hosts, '0'+r.Data[3])
		}
		slices.Sort(hosts)
		if got := string(hosts) + map[bool]string{true: " changed"}[changed]; got != want {
			t.Errorf("%s: got %q, want %q", script, got, want)
		}
	}
}

func FuzzStored(f *testing.F) {
	key, set := fixedKey("a.example.", host), records("a.example. 60 A 192.0.2.1")
	f.Add(sign(key, set).Stored(set[0].Name()).Data)
	f.Fuzz(func(t *testing.T, data string) {
		for _, s := range datasig.ReadStored([]wire.RR{{Data: data}}) {
			if again := s.Stored(set[0].Name()).Data; again != data {
				t.Errorf("it would be deleted as %q", again)
			}
			forged := records("a.example. 60 A 192.0.2.66")
			if checker(now, key.Public()).Check(t.Context(), s, forged[0].Name(), forged) == nil {
				t.Error("it vouches for what was never signed")
			}
		}
	})
}
