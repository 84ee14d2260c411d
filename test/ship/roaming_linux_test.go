package ship

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// guideGateway is the gateway's address in docs/guides/roaming.md.
const guideGateway = "192.0.2.53"

// A roamingSite is the guide's gateway before BIND, and a host in a network namespace of its own.
// The one link between them is a veth pair.
type roamingSite struct {
	*testing.T
	*testpeer.Shell
	page    string
	primary *testpeer.Server
	tsig    testpeer.TSIGKey
	// hostPID is a process in the host's namespace.
	hostPID string
}

func newRoamingSite(t *testing.T) *roamingSite {
	s := &roamingSite{T: t, page: testpeer.ReadFile(t, checkout, "docs/guides/roaming.md"), tsig: testpeer.NewTSIGKey("gateway", "hmac-sha256")}
	s.primary = testpeer.BIND(t, testpeer.Authority{Addr: at(localhost, 5353), Keys: []testpeer.TSIGKey{s.tsig}, Zones: []testpeer.Zone{{Name: zone}}})
	s.Shell = testpeer.NewShell(t, built(t, "bin/sig0proxy"), "--trust", "--interval 1s --trust")
	testpeer.WriteFile(t, s.Dir, "gateway.key", s.tsig.Statement())

	host := exec.Command("sleep", "infinity")
	host.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	s.hostPID = strconv.Itoa(testpeer.Start(t, host).PID())
	s.ip("link add site type veth peer name wifi netns "+s.hostPID, "address add "+guideGateway+" dev site", "link set site up",
		"route add 10.0.0.0/8 dev site", "route add 198.51.100.0/24 dev site")
	t.Cleanup(func() { s.ip("link delete site") })
	return s
}

func (s *roamingSite) ip(commands ...string) {
	s.Helper()
	testpeer.MustRun(s, strings.Join(commands, "\n")+"\n", "ip", "-batch", "-")
}

// moveTo gives the host a new address, in place of the one that it has.
func (s *roamingSite) moveTo(address string) {
	s.Helper()
	script := fmt.Sprintf("link set wifi up\naddress flush dev wifi\naddress add %s dev wifi\nroute replace %s dev wifi\n", address, guideGateway)
	testpeer.MustRun(s, script, "nsenter", "--net", "--target", s.hostPID, "ip", "-batch", "-")
}

func (s *roamingSite) onHost(command string) *testpeer.Process {
	return testpeer.Start(s, s.Command("exec nsenter --net --target "+s.hostPID+" "+command, nil))
}

// step returns the commands of the guide's nth block.
func (s *roamingSite) step(n int) string { return testpeer.Fences(s.page, "sh")[n] }

func (s *roamingSite) lookup(name, rrtype string) string {
	return strings.TrimSpace(testpeer.MustDig(s, s.primary.Addr, "+short", name, rrtype))
}

func (s *roamingSite) awaitAddress(name, want string) {
	s.Helper()
	testpeer.Eventually(s, fmt.Sprintf("%s has just the address %q", name, want), func() bool { return s.lookup(name, "A") == want })
}

func TestPublishFollowsAHostUntilItIsGone(t *testing.T) {
	s := newRoamingSite(t)
	gateway := s.Serve(s.step(0), nil)
	publish := s.onHost(s.step(1))
	publish.AwaitLog(t, "network is unreachable; trying again")

	s.moveTo("10.1.2.3")
	publish.AwaitLog(t, testpeer.Fences(s.page, "text")[0])
	s.awaitAddress(laptop, "10.1.2.3")

	// This is outside the rule's network and ALLOW_FROM, and no renewal is due.
	s.moveTo("198.51.100.7")
	s.awaitAddress(laptop, "198.51.100.7")

	gateway.Kill()
	s.moveTo("198.51.100.8")
	publish.AwaitLog(t, "connection refused; trying again")
	_, serve, _ := strings.Cut(s.step(0), "\n")
	s.Serve(serve, testpeer.Settings{"LEASE_MIN": "1s", "LEASE_MAX": "2s"})
	s.awaitAddress(laptop, "198.51.100.8")
	publish.AwaitLog(t, "renewed "+laptop+". [198.51.100.8] for 2s")

	publish.Kill()
	s.awaitAddress(laptop, "")
	if s.lookup(laptop, "KEY") == "" {
		t.Error("the name has ended with its address")
	}

	// It starts again away from the office, with the key of the first run.
	publish = s.onHost(s.step(1))
	s.awaitAddress(laptop, "198.51.100.8")
	if code := publish.Stop(); code != 0 || s.lookup(laptop, "A") != "" {
		t.Errorf("exit code %d, and the zone has %q", code, s.lookup(laptop, "A"))
	}
}

func TestPublishWithAKeyInTheZone(t *testing.T) {
	const desk = "desk.staff." + zone
	s := newRoamingSite(t)
	record := s.MustRun(s.step(2) + "cat desk.key")
	record = regexp.MustCompile(`KEY \d.*`).FindString(record)
	if out := testpeer.Nsupdate(t, s.primary.Addr, "zone "+zone+"\nadd "+desk+" 300 "+record, "-k", s.tsig.File(t)); out != "" {
		t.Fatal(out)
	}
	withoutPolicy, _, _ := strings.Cut(s.step(0), "--policy")
	s.Serve(testpeer.Fences(s.page, "env")[0]+withoutPolicy, testpeer.Settings{"LEASE_MIN": "1s", "LEASE_MAX": "5s"})
	s.moveTo("198.51.100.7")
	publish := s.onHost(s.step(3))
	if code := publish.Wait(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	testpeer.Contains(t, publish.Log(), "published "+desk+". [198.51.100.7] for 5s\n")
	s.awaitAddress(desk, "198.51.100.7")
	s.awaitAddress(desk, "")
	if s.lookup(desk, "KEY") == "" {
		t.Error("the operator's KEY has ended with the lease")
	}
}

// A relay on loopback stands for NAT, and a route chooses its outside address.
func TestPublishOutsideFollowsTheAddressThatTheGatewaySees(t *testing.T) {
	s := newRoamingSite(t)
	translateTo := func(address string) {
		s.ip("address add "+address+" dev site", "route replace table local local "+guideGateway+" dev site src "+address)
	}
	s.Serve(s.step(0), nil)
	translateTo("10.9.9.9")
	nat := testpeer.NewRelay(t, at(guideGateway, 53))
	testpeer.Start(t, s.Command("exec "+strings.Replace(s.step(4), guideGateway, nat.Addr.String(), 1), nil))
	s.awaitAddress(laptop, "10.9.9.9")
	translateTo("198.51.100.9")
	s.awaitAddress(laptop, "198.51.100.9")
}

func TestPublishUnitRunsWithTheGuidesArguments(t *testing.T) {
	s := newRoamingSite(t)
	s.Serve(s.step(0), nil)
	s.moveTo("10.1.2.3")
	unit := testpeer.ReadFile(t, checkout, "packaging/sig0proxy-publish.service")
	arguments := testpeer.Fences(s.page, "ini")[0]
	suggested := testpeer.ReadFile(t, checkout, "packaging/publish.env")

	// This does what systemd would: it reads the file, and puts the values in the command.
	values, state := map[string]string{}, t.TempDir()
	for line := range strings.Lines(arguments) {
		testpeer.Contains(t, suggested, "#"+line)
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		values[name] = strings.ReplaceAll(value, "/etc/sig0proxy/keys", s.Dir)
	}
	command := regexp.MustCompile(`(?m)^ExecStart=/usr/bin/(.*)`).FindStringSubmatch(unit)[1]
	s.onHost("env STATE_DIRECTORY=" + state + " " + os.Expand(command, func(name string) string { return values[name] }))
	s.awaitAddress(laptop, "10.1.2.3")
	glob(t, state, "publish.pem")
}
