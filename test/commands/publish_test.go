package commands

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A roaming is a gateway before BIND that takes no unsigned request, as on the Internet.
type roaming struct {
	*testing.T
	bind, gateway *testpeer.Server
	host          testpeer.KeyPair
}

func startRoaming(t *testing.T, records string, more settings) roaming {
	key, host := testpeer.NewTSIGKey("gateway", "hmac-sha256"), testpeer.NewKeyPair(t, "gateway.example.test", "ED25519")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test", Records: records}}, Keys: []testpeer.TSIGKey{key}})
	return roaming{t, bind, testpeer.Proxy(t, testpeer.Merged(settings{
		"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "STATE_DIR": t.TempDir(), "HOST_KEY": host.Private, "ALLOW_FROM": "none",
	}, more)), host}
}

func (r roaming) command(args string) *exec.Cmd {
	return settings{}.Command(r, append([]string{"publish", "@" + r.gateway.Addr.String(), "--timeout", "1m"}, strings.Fields(args)...)...)
}

func (r roaming) once(args string, code int, output ...string) {
	r.Helper()
	cmd := r.command("--once " + args)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		r.Fatalf("publish %s: %v\n%s", args, cmd.ProcessState, out)
	}
	testpeer.Contains(r, string(out), output...)
}

func (r roaming) lookup(name, rrtype string) string {
	return strings.TrimSpace(testpeer.MustDig(r, r.bind.Addr, "+short", name+".example.test", rrtype))
}

func (r roaming) holds(name, rrtype, want string) {
	r.Helper()
	if got := r.lookup(name, rrtype); got != want {
		r.Errorf("%s %s is %q, not %q", name, rrtype, got, want)
	}
}

// seesLoopback is what --outside says once the gateway's answer has passed its check.
const seesLoopback = "reaches the server from 127.0.0.1"

func TestPublishUnderAGrantLeavesTheKEYAlone(t *testing.T) {
	t.Parallel()
	pinned, found := testpeer.NewKeyPair(t, "pinned.example.test", "ED25519"), testpeer.NewKeyPair(t, "a.hosts.example.test", "ED25519")
	shared := testpeer.NewTSIGKey("router", "hmac-sha256")
	r := startRoaming(t, found.Record+"\na.hosts TXT mine\na.hosts AAAA 2001:db8::1", settings{
		"TRUSTED_KEYS": pinned.Public, "KEY_ZONES": "hosts.example.test", "TSIG_KEYS": shared.File(t),
		"POLICY": "grant pinned.example.test self .; grant *.hosts.example.test self . A AAAA; grant router name example.test A AAAA;",
	})
	trust := " --trust " + r.host.Public

	r.once("pinned.example.test -a 192.0.2.7 -k "+pinned.Private+trust, 0, "published pinned.example.test. [192.0.2.7]\n", "LEASES=true")
	r.holds("pinned", "ANY", "192.0.2.7")

	r.once("A.Hosts.example.test. -a 192.0.2.8 -k "+found.Private+trust, 0)
	r.holds("a.hosts", "A", "192.0.2.8")
	r.holds("a.hosts", "AAAA", "")
	r.holds("a.hosts", "TXT", `"mine"`)
	r.once("a.hosts.example.test --outside -k "+found.Private+trust, 1, seesLoopback)
	r.once("a.hosts.example.test --outside -k "+found.Private+" --trust "+pinned.Public, 4)
	r.once("a.hosts.example.test --outside -k "+found.Private, 2, "--trust")
	r.once("b.hosts.example.test -a 192.0.2.8 -k "+found.Private, 5, "the policy does not grant this")
	r.once("b.hosts.example.test -a 192.0.2.8 --dir "+t.TempDir(), 5, "refused both to update")
	r.holds("b.hosts", "ANY", "")

	r.once("example.test -a 192.0.2.9 -k "+shared.File(t), 0)
	testpeer.Contains(t, testpeer.MustDig(t, r.bind.Addr, "+short", "example.test"), "192.0.2.9")
	r.once("example.test --outside -k "+shared.File(t), 1, seesLoopback)
}

// The policy would let the key write its KEY record, as a claim does.
func TestPublishDoesNotTakeABusyGatewayForOneWithoutAGrant(t *testing.T) {
	testpeer.Each(t, []string{"the update", "the query for the zone"}, func(t *testing.T, busyAt string) {
		zone, rcode := "", dns.RcodeRefused
		if busyAt == "the update" { // It is the first request if the zone is given.
			zone, rcode = " --zone example.test", dns.RcodeServerFailure
		}
		key := testpeer.NewKeyPair(t, "a.hosts.example.test", "ED25519")
		r := startRoaming(t, "", settings{"TRUSTED_KEYS": key.Public, "POLICY": "grant a.hosts.example.test self . ANY;"})
		relay := testpeer.NewRelay(t, r.gateway.Addr)
		relay.OnReply(func(p *testpeer.Packet) {
			relay.OnReply(testpeer.Pass)
			p.Send(testpeer.Scan(p.Bytes).Reply(nil, rcode, 0, wire.ExtendedError{Code: dns.ExtendedErrorCodeNotReady, Text: "try later"}))
		})
		r.gateway = &testpeer.Server{Addr: relay.Addr}
		running := testpeer.Start(t, r.command("a.hosts.example.test"+zone+" -a 192.0.2.7 -k "+key.Private+" --trust "+r.host.Public))
		running.AwaitLog(t, "published")
		r.holds("a.hosts", "KEY", "")
		r.holds("a.hosts", "A", "192.0.2.7")
	})
}

// By the time of the withdrawal the key may have a grant, under which the KEY would be written.
func TestPublishWithdrawsWithoutAClaimThatFailed(t *testing.T) {
	t.Parallel()
	withdrawals := make(chan []dns.RR, 1)
	gateway := testpeer.NewMock(t, func(p *testpeer.Packet) {
		changes, rcode := testpeer.Unpack(p.Bytes).Ns, dns.RcodeSuccess
		switch len(changes) {
		case 0: // It asks whether it has a grant.
			rcode = dns.RcodeRefused
		case 1: // It claims the name.
			rcode = dns.RcodeServerFailure
		default:
			withdrawals <- changes
		}
		p.Send(testpeer.Scan(p.Bytes).Reply(nil, rcode, 0, wire.ExtendedError{}))
	})
	r := roaming{T: t, gateway: &testpeer.Server{Addr: gateway.Addr}}
	running := testpeer.Start(t, r.command("a.hosts.example.test --zone example.test -a 192.0.2.7 --dir "+t.TempDir()))
	running.AwaitLog(t, "trying again")
	running.Stop()
	testpeer.Contains(t, running.Log(), "withdrew")
	if len(withdrawals) == 0 || len(<-withdrawals) != 2 {
		t.Error("the withdrawal does more than delete the A and AAAA records")
	}
}

func TestPublishClaimsAName(t *testing.T) {
	t.Parallel()
	r := startRoaming(t, "", settings{"POLICY": "claim 127.0.0.0/8 roaming.hosts.example.test A AAAA;", "LEASE_MIN": "1s"})
	const name, label = "lt.roaming.hosts.example.test", "lt.roaming.hosts"
	laptop := name + " --trust " + r.host.Public + " --dir " + t.TempDir()

	r.once(laptop+" --outside", 1, seesLoopback)
	running := testpeer.Start(t, r.command(laptop+" -a 2001:db8::7"))
	running.AwaitLog(t, "published "+name+". [2001:db8::7] for 1h; the name is held for 336h")
	r.once(name+" -a 192.0.2.66 --dir "+t.TempDir(), 5, "is taken")
	r.holds(label, "AAAA", "2001:db8::7")
	r.holds(label, "A", "")
	if code := running.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	r.holds(label, "AAAA", "")
	testpeer.Contains(t, r.lookup(label, "KEY"), "512 3 13 ")

	// Each run renews the KEY's lease, though the name is already its own.
	r.once(laptop+" -a 192.0.2.7 --lease 2s --key-lease 2s", 0)
	testpeer.Eventually(t, "the name is free", func() bool { return r.lookup(label, "ANY") == "" })
}

// A holder's key lets it ask for its address, and for nothing else.
func TestWhoMayAskForTheirAddress(t *testing.T) {
	t.Parallel()
	const name = "lt.hosts.example.test"
	holder, stranger := testpeer.NewKeyPair(t, name, "ED25519"), testpeer.NewKeyPair(t, name, "ED25519")
	r := startRoaming(t, "", settings{"POLICY": "claim 127.0.0.0/8 hosts.example.test;"})
	r.once(name+" -a 192.0.2.7 -k "+holder.Private, 0)
	query := func(args string) string {
		out, _ := settings{}.Command(t, strings.Fields("query @"+r.gateway.Addr.String()+" --timeout 1m "+args)...).CombinedOutput()
		return string(out)
	}
	const whoami = "WhoAmI.sig0proxy CH TXT "
	testpeer.Contains(t, query(whoami+"-k "+holder.Private+" --trust "+r.host.Public), `"127.0.0.1"`, "tcp://", "verified")
	for _, args := range []string{whoami, whoami + "-k " + stranger.Private, "example.test SOA -k " + holder.Private} {
		testpeer.Contains(t, query(args), "REFUSED")
	}
}

func TestPublishOutsideSaysThatTheGatewayIsTooOld(t *testing.T) {
	t.Parallel()
	key := testpeer.NewTSIGKey("router", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test"}}})
	r := roaming{T: t, gateway: testpeer.ReleasedProxy(t, settings{"UPSTREAM": bind.Addr.String(), "TSIG_KEYS": key.File(t)})}
	r.once("home.example.test --outside -k "+key.File(t), 5, "earlier release")
}
