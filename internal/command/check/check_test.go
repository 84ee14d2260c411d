package check_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/check"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const zone = "example.test."

// A primary serves one zone, and refuses other names.
type primary struct {
	// key signs its replies. With verifies set, a wrong signature gets NOTAUTH.
	key         testpeer.Credential
	verifies    bool
	updateRcode int
	records     []string
}

func (p primary) reply(request []byte) []byte {
	switch m := testpeer.Scan(request); {
	case p.verifies && m.Signatures > 0 && p.key.Check(request) != nil:
		return testpeer.Reply(request, dns.RcodeNotAuth)
	case !m.QName().Within(wire.MustName(zone)):
		return p.key.SignReply(testpeer.Reply(request, dns.RcodeRefused), request)
	case m.IsUpdate():
		return p.key.SignReply(testpeer.Reply(request, p.updateRcode), request)
	default:
		var answers []string
		for _, text := range append([]string{testpeer.SOA(zone, 1)}, p.records...) {
			h := testpeer.Must(dns.NewRR(text)).Header()
			if h.Rrtype == m.QType && (h.Rrtype == dns.TypeSOA || h.Name == m.QName().String()) {
				answers = append(answers, text)
			}
		}
		return p.key.SignReply(testpeer.Reply(request, dns.RcodeSuccess, answers...), request)
	}
}

// run checks the settings against a primary. The report must have so many failures, and each wanted text.
func (p primary) run(t *testing.T, settings testpeer.Settings, o check.Options, failures int, want ...string) {
	t.Helper()
	addr := testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
		if wire.Count(request, wire.Update) > 0 {
			t.Error("an update is not empty")
		}
		return [][]byte{p.reply(request)}
	})
	base := testpeer.Settings{"LISTEN": "127.0.0.1:5300", "UPSTREAM": addr.String(), "POLICY": "grant a." + zone + " self . A;"}
	var out strings.Builder
	got := check.Run(t.Context(), &out, testpeer.Must(config.Values(testpeer.Merged(base, settings)).Parse()), o)
	if got != failures || strings.Count(out.String(), "\n      fix: ") != failures {
		t.Errorf("got %d failures, want %d, each with a fix:\n%s", got, failures, &out)
	}
	testpeer.Contains(t, out.String(), want...)
}

var (
	pinned = check.Options{Unpublished: true}
	shared = testpeer.NewCredential("gateway."+zone, wire.TSIG)
)

func TestSignatures(t *testing.T) {
	sig0, stranger := shared.In(wire.SIG0), testpeer.NewCredential(shared.Name, wire.TSIG)
	for want, c := range map[string]struct {
		ours     testpeer.Credential
		primary  primary
		failures int
	}{
		"it verifies our tsig signature":     {shared, primary{key: shared, verifies: true}, 0},
		"it verifies our sig0 signature":     {sig0, primary{key: sig0, verifies: true}, 0},
		"an unsigned NOTAUTH":                {shared, primary{key: stranger, verifies: true}, 1},
		"its NOERROR reply does not verify":  {shared, primary{}, 1},
		"it rejects our signature":           {sig0, primary{key: stranger.In(wire.SIG0), verifies: true}, 1},
		"NOERROR to a forged signature too":  {sig0, primary{}, 1},
		"; run NTP on both machines":         {shared, primary{key: shared.Skewed(3 * time.Minute)}, 0},
		"its clock differs from ours by -10": {shared, primary{key: shared.Skewed(-10*time.Hour - 30*time.Minute)}, 2},
	} {
		t.Run(want, func(t *testing.T) { c.primary.run(t, c.ours.AsSigner(t), pinned, c.failures, ": reachable", want) })
	}
}

func TestWhyAnUpdateFails(t *testing.T) {
	primary{key: shared}.run(t, shared.AsSigner(t), pinned, 0, "it accepts our empty update of "+zone)
	primary{updateRcode: dns.RcodeRefused}.run(t, nil, pinned, 1, "it serves the zone, but our updates are unsigned")
	primary{updateRcode: dns.RcodeNotImplemented}.run(t, nil, pinned, 1, "it takes no updates at all")
	for name, want := range map[string]string{
		zone: "does not let our key update it", "a." + zone: "pass --zone " + zone, "other.test": "it does not serve that zone",
	} {
		o := check.Options{Zones: []wire.Name{wire.MustName(name)}, Unpublished: true}
		primary{key: shared, updateRcode: dns.RcodeRefused}.run(t, shared.AsSigner(t), o, 1, want)
	}
}

func TestTheHostKeyMustBePublished(t *testing.T) {
	settings, ours, other := shared.AsHost(t), shared.Key.Public(), testpeer.NewCredential(shared.Name, wire.SIG0).Key.Public()
	primary{records: []string{other.String(), ours.String()}}.run(t, settings, check.Options{}, 0, fmt.Sprintf("published, with tag %d", ours.Tag()))
	primary{records: []string{other.String()}}.run(t, settings, check.Options{}, 1, fmt.Sprintf("(tag %d) is not ours", other.Tag()))
	primary{}.run(t, settings, check.Options{}, 1, "no KEY is published", ours.String())
}

func TestDiscoveryRecordsAreSuggested(t *testing.T) {
	settings := testpeer.Merged(shared.AsSigner(t), testpeer.Settings{"POLICY": "register 192.0.2.0/24 iot." + zone + ";", "STATE_DIR": t.TempDir()})
	primary{key: shared}.run(t, settings, pinned, 0, "records are missing",
		"add: _dnssd-srp._tcp.example.test. 3600 IN SRV 0 0 5300 registrar.example.test.\n",
		"add: dr._dns-sd._udp.example.test. 3600 IN PTR iot.example.test.\n")
}

func TestTheStoreOfARunningProxy(t *testing.T) {
	for want, c := range map[string]struct{ up, entries, failures int }{
		"ok    replay store": {1, 99, 0}, "99 of 100 marks": {0, 99, 1}, "takes no updates": {0, 5, 1},
	} {
		proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, "%[1]sup %[2]d\n%[1]sentries %[3]d\n%[1]scapacity 100\n", "sig0proxy_replay_store_", c.up, c.entries)
		}))
		t.Cleanup(proxy.Close)
		primary{}.run(t, testpeer.Settings{"HTTP_LISTEN": proxy.Listener.Addr().String()}, pinned, c.failures, want)
	}
}

func TestTheStoreLineSaysWhatWasNotSeen(t *testing.T) {
	const unset = "; no running proxy could be asked, since HTTP_LISTEN is not set\n"
	primary{}.run(t, nil, pinned, 0, "ok    replay store: memory"+unset)
	primary{}.run(t, testpeer.Settings{"STATE_DIR": t.TempDir()}, pinned, 0, "state.db, which does not exist yet"+unset)
	other := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(other.Close)
	primary{}.run(t, testpeer.Settings{"HTTP_LISTEN": other.Listener.Addr().String()}, pinned, 0, "memory; no running proxy could be asked at HTTP_LISTEN\n")
}

func TestABlockedLogIsAWarning(t *testing.T) {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "sig0proxy_replay_store_up 1\n", `sig0proxy_rejections_total{reason="log_blocked"} 3`)
	}))
	t.Cleanup(proxy.Close)
	primary{}.run(t, testpeer.Settings{"HTTP_LISTEN": proxy.Listener.Addr().String()}, pinned, 0,
		"ok    replay store: memory\n", "warn  log: ", "refused 3 updates as log_blocked")
}

func TestABadFileEndsTheCheck(t *testing.T) {
	primary{}.run(t, testpeer.Settings{"POLICY": "grunt;"}, pinned, 1, "FAIL  files: ")
}
