package integration

import (
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here kill a gateway that has only its state file.

func TestNsupdatesAddStaysGoneAfterAKill(t *testing.T) {
	t.Parallel()
	key := testpeer.NewKeyPair(t, "laptop.hosts."+zone, "ED25519")
	server := bind.serve(t, key.Record)
	trust := settings{"POLICY": hostsMaySetAddresses, "KEY_ZONES": "hosts." + zone}
	state := settings{"STATE_DIR": t.TempDir()}
	proxy := startGateway(t, server.Addr, trust, state)
	tap := testpeer.NewRelay(t, proxy.Addr)
	for _, change := range []string{"add laptop.hosts." + zone + " 60 A 192.0.2.1", "delete laptop.hosts." + zone + " A"} {
		if out := testpeer.Nsupdate(t, tap.Addr, "update "+change, "-v", "-k", key.Private); out != "" {
			t.Fatal(out)
		}
	}
	add := updatesAt(tap)[0].Bytes
	proxy.Kill()

	tcp(t, startGateway(t, server.Addr, trust, state)).Expect(add, "NOERROR")
	holds(t, server, "laptop.hosts", dns.TypeA)

	// Without the file, the same bytes bring it back.
	tcp(t, startGateway(t, server.Addr, trust)).Expect(add, "NOERROR")
	holds(t, server, "laptop.hosts", dns.TypeA, "192.0.2.1")
}

func TestAnUpdateInFlightAtAKillIsNotSentAgain(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewRelay(t, bind.serve(t).Addr)
	upstream.OnReply(testpeer.Drop)
	// A repeat that waited for its outcome would outlast waitLimit.
	state := settings{"STATE_DIR": t.TempDir(), "UPDATE_TIMEOUT": "1h"}
	proxy, add := startGateway(t, upstream.Addr, state), alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	tcp(t, proxy).Send(add)
	testpeer.Eventually(t, "the update to leave", func() bool { return len(updatesAt(upstream)) > 0 })
	proxy.Kill()

	proxy = startGateway(t, upstream.Addr, state)
	tcp(t, proxy).Expect(add, "SERVFAIL")
	testpeer.Contains(t, lineAbout(t, proxy, add).text("reason"), "outcome_unknown")
	if n := len(updatesAt(upstream)); n != 1 {
		t.Errorf("it left %d times", n)
	}
}

func TestNoUpdateLeavesWithoutItsMark(t *testing.T) {
	t.Parallel()
	server, dir := bind.serve(t), t.TempDir()
	proxy := startGateway(t, server.Addr, settings{"STATE_DIR": dir})
	path, add := statefile.Path(dir), alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	testpeer.NoError(t, os.Rename(path, path+".away"))
	tcp(t, proxy).Expect(add, "SERVFAIL")
	holds(t, server, "www", dns.TypeA)
	proxy.Await(t, "the cause in the log", func() bool { return strings.Contains(proxy.Log(), "removed or replaced") })

	testpeer.NoError(t, os.Rename(path+".away", path))
	tcp(t, proxy).Expect(add, "NOERROR")
	holds(t, server, "www", dns.TypeA, "192.0.2.1")
}
