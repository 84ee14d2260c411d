package rollover

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// FuzzKeyRolls shows a site any key sets at any times. It must trust a key only after a
// trusted one has signed it throughout the hold-down, and until it revokes itself.
func FuzzKeyRolls(f *testing.F) {
	for seed := range byte(8) {
		f.Add(testpeer.SomeChoices(seed, 60))
	}
	f.Fuzz(func(t *testing.T, choices []byte) {
		c := testpeer.Choices(choices[:min(len(choices), 60)])
		s := &site{t: t, dir: t.TempDir(), anchors: "a", now: time.Unix(1_800_000_000, 0)}
		m := rollModel{trusted: map[rune]bool{'a': true}, revoked: map[rune]bool{}}
		for len(c) > 0 {
			s.now = s.now.Add([]time.Duration{0, day, 29 * day, 30 * day}[c.Next(4)])
			keys, signers := someKeySet(&c)
			if keys == "" {
				continue
			}
			want := m.see(keys, signers, s.now)
			if got, _ := s.see(keys, signers); got != want {
				t.Fatalf("after %q signed by %q, %q are trusted; want %q", keys, signers, got, want)
			}
		}
	})
}

// someKeySet has few revocations, since a site without keys has no more to decide.
func someKeySet(c *testpeer.Choices) (keys, signers string) {
	for _, letter := range "abc" {
		n := c.Next(32)
		if n < 4 {
			continue
		}
		if n < 7 {
			letter = unicode.ToUpper(letter)
		}
		keys += string(letter)
		if n%3 != 0 {
			signers += string(letter)
		}
	}
	return keys, signers
}

type rollModel struct {
	trusted, revoked map[rune]bool
	since            map[rune]time.Time
}

func (m *rollModel) see(keys, signers string, now time.Time) (trusted string) {
	for _, signer := range signers {
		if key := unicode.ToLower(signer); key != signer && m.trusted[key] {
			delete(m.trusted, key)
			m.revoked[key], m.since = true, nil
		}
	}
	if strings.ContainsFunc(signers, func(signer rune) bool { return m.trusted[signer] }) {
		before := m.since
		m.since = map[rune]time.Time{}
		for _, key := range keys {
			since, seen := before[key]
			switch {
			case unicode.IsUpper(key) || m.trusted[key] || m.revoked[key]:
			case !seen:
				m.since[key] = now
			case now.Sub(since) < 30*day:
				m.since[key] = since
			default:
				m.trusted[key] = true
			}
		}
	}
	return string(slices.Sorted(maps.Keys(m.trusted)))
}

// FuzzFile checks that whatever opens is saved whole, and can be put in force.
func FuzzFile(f *testing.F) {
	f.Add(`{"format": 1, "zones": {".": {"basis": "x", "revoked": [{"flags": 257, "algorithm": 15, "public": "AAAA"}]}}}`)
	f.Add(`{"format": 1, "zones": {"a\\.b.": {"pending": [{"key": {"public": ""}, "until": "2027-01-01T00:00:00Z"}], "trusted": [{"algorithm": 1}]}}}`)
	f.Fuzz(func(t *testing.T, text string) {
		dir := t.TempDir()
		first, err := load(testpeer.WriteFile(t, dir, "anchors.json", text))
		if err != nil || save(Path(dir), first) != nil {
			return
		}
		second, err := load(Path(dir))
		if err != nil || !maps.EqualFunc(first, second, samePoint) {
			t.Fatalf("%+v came back as %+v, %v from\n%s", first, second, err, testpeer.Must(os.ReadFile(Path(dir))))
		}
		s := &site{t: t, dir: dir, anchors: "a", now: time.Unix(1_800_000_000, 0)}
		if trusted, _ := s.see("ax", "x"); strings.Contains(trusted, "x") {
			t.Error("a forger's key is trusted")
		}
	})
}

func samePoint(a, b trustPoint) bool {
	return a.Basis == b.Basis && slices.Equal(a.Trusted, b.Trusted) && slices.Equal(a.Revoked, b.Revoked) &&
		slices.EqualFunc(a.Pending, b.Pending, func(a, b pending) bool { return a.Key == b.Key && a.Until.Equal(b.Until) })
}
