package rollover

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

const day = 24 * time.Hour

// A key is named by a letter, in upper case once it is revoked.
func keyNamed(letter rune) (*dns.DNSKEY, ed25519.PrivateKey) {
	lower := strings.ToLower(string(letter))
	seed := sha256.Sum256([]byte(lower))
	private := ed25519.NewKeyFromSeed(seed[:])
	rr := key{dns.ZONE | dns.SEP, dns.ED25519, base64Text(base64.StdEncoding.EncodeToString(private[ed25519.SeedSize:]))}.record(wire.Root)
	if lower != string(letter) {
		rr.Flags |= dns.REVOKE
	}
	return rr, private
}

// A site is a proxy that is restarted before each refresh, so that all it knows has to
// come from its folder.
type site struct {
	t            *testing.T
	dir, anchors string
	now          time.Time
}

func (s *site) keySet(keys, signers string) *dnssec.Reply {
	s.t.Helper()
	var m dns.Msg
	for _, letter := range keys {
		rr, _ := keyNamed(letter)
		m.Answer = append(m.Answer, rr)
	}
	set := slices.Clone(m.Answer)
	for _, letter := range signers {
		rr, private := keyNamed(letter)
		sig := &dns.RRSIG{Algorithm: dns.ED25519, KeyTag: rr.KeyTag(), SignerName: ".", Inception: uint32(s.now.Unix()), Expiration: uint32(s.now.Unix() + 99)}
		if err := sig.Sign(private, set); err != nil {
			s.t.Fatal(err)
		}
		m.Answer = append(m.Answer, sig)
	}
	message, err := m.Pack()
	if err != nil {
		s.t.Fatal(err)
	}
	reply, err := dnssec.ParseReply(message)
	if err != nil {
		s.t.Fatal(err)
	}
	return reply
}

// see refreshes, and returns the keys that are then trusted.
func (s *site) see(keys, signers string) (trusted string, _ Status) {
	s.t.Helper()
	var anchors []dns.RR
	for _, letter := range s.anchors {
		rr, _ := keyNamed(letter)
		anchors = append(anchors, rr.ToDS(dns.SHA384))
	}
	v, err := dnssec.New(anchors, func() time.Time { return s.now })
	if err != nil {
		s.t.Fatal(err)
	}
	tracker, err := Open(s.dir, zerolog.Nop())
	if err != nil {
		s.t.Fatal(err)
	}
	tracker.Adopt(v)
	query := func(context.Context, wire.Name, uint16) (*dnssec.Reply, error) { return s.keySet(keys, signers), nil }
	tracker.Refresh(s.t.Context(), dnssec.Resolver{Fetch: dnssec.QueryFunc(query).Fetch}, v.Zones(), s.now)
	for _, letter := range "abcx" {
		if _, err := v.ReadKeySet(wire.Root, s.keySet(string(letter), string(letter))); err == nil {
			trusted += string(letter)
		}
	}
	return trusted, tracker.Status()
}

func TestCopiesOfARevokedKeyAreTriedOnce(t *testing.T) {
	s := &site{t: t, now: time.Now()}
	anchor, _ := keyNamed('a')
	v, err := dnssec.New([]dns.RR{anchor}, time.Now)
	if err != nil {
		t.Fatal(err)
	}
	if keys, _ := v.ReadKeySet(wire.Root, s.keySet(strings.Repeat("A", 100), "A")); len(keys.Revoked) != 1 {
		t.Errorf("%d keys are revoked", len(keys.Revoked))
	}
}

func TestKeyRolls(t *testing.T) {
	type step struct {
		after                  time.Duration
		keys, signers, trusted string
		status                 Status
	}
	waiting, unmatched := Status{New: 1}, Status{Unmatched: 1}
	seen, learned := step{0, "ab", "a", "a", waiting}, step{30 * day, "ab", "a", "ab", Status{}}
	for name, steps := range map[string][]step{
		"a whole roll": {
			seen, {29 * day, "ab", "a", "a", waiting}, {day, "ab", "a", "ab", Status{}}, {day, "Ab", "Ab", "b", Status{}}, {day, "b", "b", "b", Status{}},
		},
		"a key that leaves starts again":       {seen, {20 * day, "a", "a", "a", Status{}}, seen, {20 * day, "ab", "a", "a", waiting}},
		"a key cannot add itself":              {seen, {30 * day, "ab", "b", "a", unmatched}},
		"a forger adds nothing":                {{0, "ax", "x", "a", unmatched}, {30 * day, "ax", "x", "a", unmatched}},
		"a forger resets no timer":             {seen, {day, "x", "x", "a", unmatched}, learned},
		"a missing key stays":                  {seen, learned, {day, "a", "a", "ab", Status{}}},
		"only a key can revoke itself":         {seen, learned, {day, "Ab", "b", "ab", Status{}}},
		"a revoked key cannot add another":     {{0, "Ab", "A", "", unmatched}, {30 * day, "ab", "a", "", unmatched}},
		"a revoked key never comes back":       {seen, learned, {0, "Ab", "Ab", "b", Status{}}, {0, "ab", "b", "b", Status{}}, {40 * day, "ab", "b", "b", Status{}}},
		"a learned key can be revoked":         {seen, learned, {0, "aB", "aB", "a", Status{}}},
		"a revocation restarts what is timing": {seen, learned, {0, "abc", "a", "ab", waiting}, {29 * day, "Abc", "Ab", "b", waiting}, {2 * day, "bc", "b", "b", waiting}},
	} {
		t.Run(name, func(t *testing.T) {
			s := &site{t: t, dir: t.TempDir(), anchors: "a", now: time.Unix(1_800_000_000, 0)}
			for i, step := range steps {
				s.now = s.now.Add(step.after)
				if trusted, status := s.see(step.keys, step.signers); trusted != step.trusted || status != step.status {
					t.Fatalf("step %d: %q are trusted, with %+v; want %q and %+v", i, trusted, status, step.trusted, step.status)
				}
			}
		})
	}
}

func TestNewAnchorsReplaceWhatWasLearned(t *testing.T) {
	s := &site{t: t, dir: t.TempDir(), anchors: "a", now: time.Unix(1_800_000_000, 0)}
	s.see("ab", "a")
	s.now = s.now.Add(30 * day)
	s.see("ab", "a")
	s.see("Ab", "Ab")
	s.anchors = "ac"
	if trusted, _ := s.see("c", "c"); trusted != "c" {
		t.Errorf("%q are trusted", trusted)
	}
}

func TestWithoutAFolderNothingIsFollowed(t *testing.T) {
	s := &site{t: t, anchors: "ab", now: time.Unix(1_800_000_000, 0)}
	if trusted, status := s.see("Abc", "Ab"); trusted != "ab" || status != (Status{New: 1}) {
		t.Errorf("%q are trusted, with %+v", trusted, status)
	}
}

func TestAFileThatCannotBeReadIsLeftAlone(t *testing.T) {
	for text, want := range map[string]string{
		`{"format": 2, "zones": []}`: "has format 2", `{"format": 1, "zo`: "damaged", `{}`: "damaged", `{"format": 1, "zones": {"..": {}}}`: "damaged",
		`{"format": 1, "zones": {"test.": {}, "TEST": {}}}`:                "twice",
		`{"format": 1, "zones": {".": {"revoked": [{"public": "a?=="}]}}}`: "damaged",
	} {
		dir := t.TempDir()
		if err := os.WriteFile(Path(dir), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := Open(dir, zerolog.Nop())
		if left, _ := os.ReadFile(Path(dir)); err == nil || !strings.Contains(err.Error(), want) || string(left) != text {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
