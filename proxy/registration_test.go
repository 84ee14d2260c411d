package proxy_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// The captured messages hold only at one time, so these tests need a proxy whose clock
// they can set. test/integration has the registrar in the built binary.
var capturedAt = time.Unix(1797822915, 0)

// A pastStore takes marks from the time of the capture.
type pastStore struct{ replay.Store }

func (s pastStore) Begin(ctx context.Context, marks []replay.Mark) (replay.Pending, []byte, error) {
	for i := range marks {
		marks[i].Until = marks[i].Until.Add(time.Since(capturedAt))
	}
	return s.Store.Begin(ctx, marks)
}

// A story is a registrar in front of a real server.
type story struct {
	*testing.T
	rig    *rig
	server *testpeer.Server
}

func newStory(t *testing.T, server *testpeer.Server) story {
	settings := testpeer.Settings{"UPSTREAM": server.Addr.String(), "POLICY": "register 192.0.2.0/24 " + zone + ";", "STATE_DIR": t.TempDir()}
	return story{t, newRig(t, settings, func(o *proxy.Options) {
		o.Verifier.Now, o.Replay = func() time.Time { return capturedAt }, pastStore{o.Replay}
		o.Parts.Registrar = names.New(names.Options{
			LeaseMin: 30 * time.Second, LeaseMax: 2 * time.Hour, KeyLeaseMax: 336 * time.Hour, MaxNames: 100, MaxNamesPerSource: 100, MaxNamesPerKey: 100,
		}, o.UpdateTimeout)
	}), server}
}

func (s story) play(number int, status string, lease ...uint32) {
	s.Helper()
	file := testpeer.Must(filepath.Glob(fmt.Sprintf("testdata/srp/apple-%02d-*.hex", number)))[0]
	request := testpeer.Must(hex.DecodeString(strings.TrimSpace(string(testpeer.Must(os.ReadFile(file))))))
	reply := s.rig.expect(s, overUDP, request, status)
	const headerAndOPT = wire.HeaderSize + 11 + 4 + 8
	if status == "NOERROR" && (!slices.Equal(testpeer.LeaseOf(reply), lease) || len(reply) != headerAndOPT) {
		s.Errorf("%s got %v", file, testpeer.Unpack(reply))
	}
}

// has checks what dig finds at a name in the zone, with the zone's name left out.
func (s story) has(name, rrtype string, want ...string) {
	s.Helper()
	var got []string
	for line := range strings.Lines(testpeer.MustDig(s, s.server.Addr, "+short", name+"."+zone, rrtype)) {
		if got = append(got, strings.ToLower(strings.TrimSuffix(strings.TrimSpace(line), "."+zone))); rrtype == "KEY" {
			got[len(got)-1] = strings.Fields(line)[3][:4]
		}
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		s.Errorf("%s %s is %q, want %q", name, rrtype, got, want)
	}
}

func (s story) serial() uint32 {
	return testpeer.Unpack(testpeer.Dial(s, "tcp", s.server.Addr).Expect(testpeer.Query(zone, dns.TypeSOA), "NOERROR")).Answer[0].(*dns.SOA).Serial
}

func TestTheCapturedStories(t *testing.T) {
	const (
		hour, week        = 3600, 604800
		lampKey, otherKey = "wtE7", "l/uV"
		matter, subtype   = "2906c908d115d362-8fc7772401cd0696._matter._tcp", "_I2906C908D115D362._sub._matter._tcp"
		lamp, printer     = "lamp._hap._udp", `front\032room._ipps._tcp`
	)
	for name, start := range map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{"BIND": testpeer.BIND, "Knot": testpeer.Knot, "PowerDNS": testpeer.PowerDNS} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			authority := testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone}}}
			if name == "BIND" { // A host that was refused calls itself "taken 1".
				authority.Options = "check-names primary ignore;"
			}
			s := newStory(t, start(t, authority))

			s.play(1, "NOERROR", hour, week)
			s.has("_hap._udp", "PTR", lamp)
			s.has(lamp, "SRV", "0 0 5683 lamp")
			s.has(lamp, "TXT", `"sf=1"`)
			s.has(lamp, "KEY", lampKey)
			s.has("lamp", "A", "192.0.2.7")
			s.has("lamp", "AAAA", "2001:db8::7")

			s.play(2, "NOERROR", hour, week)
			s.has("_ipps._tcp", "PTR", printer)
			s.has("_matter._tcp", "PTR", matter)
			s.has(subtype, "PTR", matter)
			before := s.serial()
			if s.play(3, "NOERROR", hour, week); s.serial() != before {
				t.Errorf("a renewal took the serial from %d to %d", before, s.serial())
			}
			s.has("_duplex._sub._ipps._tcp", "PTR", printer)
			s.play(4, "NOERROR", hour, week)
			s.has("_duplex._sub._ipps._tcp", "PTR")
			s.has("_ipps._tcp", "PTR", printer)

			s.play(5, "NOERROR", hour, week)
			s.has("_ipps._tcp", "PTR")
			s.has(printer, "SRV")
			s.has(matter, "TXT", `"sii=5000"`)

			s.play(9, "YXDOMAIN")
			s.has("taken", "KEY")
			s.play(10, "NOERROR", hour, week)
			s.has("_hap._udp", "PTR", lamp, `lamp\0321._hap._udp`)
			s.has(`taken\0321`, "KEY", otherKey)

			s.play(6, "NOERROR", 0, week)
			s.play(1, "NOERROR", hour, week) // A replay.
			s.has("lamp", "A")
			s.has("_hap._udp", "PTR", `lamp\0321._hap._udp`)
			s.has(subtype, "PTR")
			s.has(matter, "SRV")
			s.has(matter, "KEY", lampKey)
			s.play(11, "YXDOMAIN")

			for range 2 { // Without times, nothing is a replay.
				s.play(7, "NOERROR", hour, week)
				s.has("lamp", "KEY", lampKey)
				s.play(8, "NOERROR", 0, 0)
				for _, name := range []string{"lamp", lamp, matter, printer} {
					s.has(name, "ANY")
				}
			}
			s.play(11, "NOERROR", hour, week)
			s.has("lamp", "KEY", otherKey)

			s.play(12, "NOERROR", hour, week)
			s.has("mixedcase", "KEY", lampKey)
		})
	}
}
