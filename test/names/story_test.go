package names

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const hour, week = 3600, 604800

// A story is a test on one site.
type story struct {
	testing.TB
	site
	layout
}

func (s *simulated) story() story { return story{s, s, s.layout} }
func (s *realSite) story() story  { return story{s, s, s.layout} }

// onRealServers tells a story with each primary.
func onRealServers(t *testing.T, l layout, tell func(story, *realSite)) {
	t.Helper()
	testpeer.Each(t, primaries, func(t *testing.T, p primary) {
		s := newRealSite(t, p, l)
		tell(s.story(), s)
	})
}

// expect sends a signed update. want is an RCODE, and perhaps words of the reason.
func (s story) expect(signed []byte, want string) {
	s.Helper()
	rcode, words, _ := strings.Cut(want, " ")
	if got := s.send(signed); wire.RcodeName(got.rcode) != rcode || !strings.Contains(got.why, words) {
		s.Fatalf("got %s, want %s", got, want)
	}
}

// by returns an update of the zone that holds its first change.
func (s story) by(signer testpeer.Credential, lease []uint32, texts ...string) []byte {
	all := changes(texts...)
	return signer.Sign(update(s.zoneOf(all[0].Name()), all, lease...))
}

func leased(seconds ...uint32) []uint32 { return seconds }

func (s story) all() (all zoneData) {
	for _, zone := range s.zones() {
		all = append(all, s.transfer(zone)...)
	}
	return all
}

func (s story) has(texts ...string) {
	s.Helper()
	for zone := s.all(); len(texts) > 0; texts = texts[1:] {
		if !zone.has(record(texts[0])) {
			s.Fatalf("the zone lacks %s: %s", texts[0], describeAll(zone))
		}
	}
}

func (s story) lacks(texts ...string) {
	s.Helper()
	for zone := s.all(); len(texts) > 0; texts = texts[1:] {
		if zone.has(record(texts[0])) {
			s.Fatalf("the zone has %s", texts[0])
		}
	}
}

// await waits on the site's own clock.
func (s story) await(what string, done func(zoneData) bool) {
	s.Helper()
	for end := time.Now().Add(time.Minute); !done(s.all()); s.sleep(100 * time.Millisecond) {
		if time.Now().After(end) {
			s.Fatalf("waiting for %s, the zone has %.2000s", what, describeAll(s.all()))
		}
	}
}

func (s story) awaitGone(text string) {
	s.Helper()
	s.await(text+" to go", func(z zoneData) bool { return !z.has(record(text)) })
}

func (s story) awaitEmpty() {
	s.Helper()
	s.await("an empty zone", func(z zoneData) bool { return len(z) == 0 })
}

// release is the operator's command, with a proxy that is running.
func (s story) release(text string) {
	s.Helper()
	if _, err := s.admin().Release(s.Context(), name(text)); err != nil {
		s.Fatal(err)
	}
}

// leaseOf returns the end of a record's lease in the ledger, or zero.
func (s story) leaseOf(text string, rrtype uint16) (end time.Time) {
	s.Helper()
	testpeer.NoError(s, s.admin().List(s.Context(), nil, func(h control.Entry) error {
		if i := slices.IndexFunc(h.Records, func(r control.Record) bool {
			return r.Name == name(text).String() && r.Type == dns.Type(rrtype).String()
		}); i >= 0 {
			end = h.Records[i].Expires
		}
		return nil
	}))
	return end
}

// keyText returns a device's KEY record as [record] takes it.
func keyText(d testpeer.Device) string { return strings.TrimPrefix(d.AddKey(), "add ") }
