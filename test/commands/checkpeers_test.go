package commands

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Each server has its own way to say no, and the check must name the true cause.
func TestCheckAgainstEachServer(t *testing.T) {
	t.Parallel()
	const (
		verified = "it verifies our tsig"
		accepted = "accepts our empty update of example.test."
		unserved = "update of other.test.: it does not serve that zone"
		noUpdate = "it takes no updates at all"
	)
	key, reader := testpeer.NewTSIGKey("gateway", "hmac-sha256"), testpeer.NewTSIGKey("reader", "hmac-sha256")
	for _, peer := range []struct {
		name  string
		start func(testing.TB, testpeer.Authority) *testpeer.Server
		// extra makes the key reader known, with no right to update.
		extra string
		// These are what the check says of the key: with no zone known, and if it is wrong.
		noZone, badKey, badSecret string
	}{
		{"BIND", testpeer.BIND, reader.Statement(), verified, "BADKEY", "BADSIG"},
		{"Knot", testpeer.Knot, "", "our signature is untested", "BADKEY", "BADSIG"},
		{"PowerDNS", testpeer.PowerDNS, "", verified, "rejects our TSIG key", "rejects our TSIG key"},
		{"NSD", testpeer.NSD, "", verified, "BADKEY", "BADSIG"},
	} {
		t.Run(peer.name, func(t *testing.T) {
			t.Parallel()
			server := peer.start(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test"}}, Keys: []testpeer.TSIGKey{key}, Extra: peer.extra})
			base := settings{"UPSTREAM": server.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "POLICY": "grant *.example.test self . A;"}
			type scenario struct {
				name, zones string
				more        settings
				code        int
				parts       []string
			}
			unknown := settings{"UPSTREAM_TSIG_KEY": testpeer.NewTSIGKey("other", key.Algorithm).File(t)}
			wrong := settings{"UPSTREAM_TSIG_KEY": testpeer.NewTSIGKey(key.Name, key.Algorithm).File(t)}
			scenarios := []scenario{
				{"no zone to guess", "", settings{"POLICY": "grant 127.0.0.1 zonesub A;"}, 0, []string{peer.noZone, "name one with --zone"}},
				{"transfers only", "example.test", settings{"POLICY": "grant 127.0.0.1 transfer example.test;"}, 0, []string{verified}},
				{"an unknown key", "", unknown, 1, []string{peer.badKey}},
				{"a wrong secret", "", wrong, 1, []string{peer.badSecret}},
				{"a wrong secret, and a wrong zone first", "other.test,example.test", wrong, 1, []string{peer.badSecret}},
			}
			updates := []scenario{
				{"a zone from the policy", "", nil, 0, []string{verified, accepted}},
				{"a named zone", "example.test", nil, 0, []string{verified, accepted}},
				{"a wrong zone", "other.test", nil, 1, []string{unserved}},
				{"a wrong zone of two", "other.test,example.test", nil, 1, []string{verified, unserved, accepted}},
				{"a name in the zone", "sub.example.test", nil, 1, []string{"not a zone, but a name in example.test."}},
				{"no key", "", settings{"UPSTREAM_TSIG_KEY": "", "UPSTREAM_SIGN": "none"}, 1, []string{"our updates are unsigned"}},
			}
			if peer.extra != "" {
				updates = append(updates, scenario{"no right", "", settings{"UPSTREAM_TSIG_KEY": reader.File(t)}, 1, []string{verified, "does not let our key update"}})
			}
			if peer.name == "NSD" {
				updates = []scenario{{"updates", "", nil, 1, []string{verified, noUpdate}}}
			}
			for _, c := range slices.Concat(scenarios, updates) {
				args := []string{"check"}
				if c.zones != "" {
					args = append(args, "--zone", c.zones)
				}
				t.Run(c.name, func(t *testing.T) {
					t.Parallel()
					wantReport(t, testpeer.Merged(base, c.more).Command(t, args...), c.code, c.parts...)
				})
			}
		})
	}
}

// Knot says NOTAUTH to this too.
func TestCheckOfAKeyThatKnotLetsOnlyTransfer(t *testing.T) {
	t.Parallel()
	key, zone := testpeer.NewTSIGKey("reader", "hmac-sha256"), testpeer.Zone{Name: "example.test"}
	extra := fmt.Sprintf(`key:
  - id: reader
    algorithm: hmac-sha256
    secret: %s
acl:
  - id: read
    key: reader
    action: transfer
template:
  - id: default
    acl: read
`, key.Secret)
	knot := testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{zone}, Extra: extra})
	wantCheck(t, settings{"UPSTREAM": knot.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "POLICY": "grant *.example.test self . A;"},
		1, "it verifies our tsig", "NOTAUTH to an empty update of example.test.: it serves the zone, but does not let our key update it")
}
