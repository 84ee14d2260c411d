package ship

import (
	"os/exec"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// signZone returns the Simple Secure DNS proofs of the test zone, under a new key.
func signZone(t *testing.T, lifetime string) string {
	t.Helper()
	file, key := testpeer.WriteFile(t, t.TempDir(), "zone", testpeer.Zone{Name: zone}.Text()), testpeer.NewKeyPair(t, zone, "ED25519")
	sign := exec.Command(built(t, "bin/sig0proxy"), "simple", "sign", file, "--origin", zone, "-k", key.Public, "--lifetime", lifetime)
	return string(testpeer.Must(sign.Output()))
}

// zoneIsNotSignedAgain stands in for the days that pass with proofs that last only seconds.
func zoneIsNotSignedAgain(d *drill) func() {
	d.settings["SIMPLE_PROOFS"] = testpeer.WriteFile(d, d.TempDir(), "proofs", signZone(d.T, "168h"))
	d.start()
	return func() {
		d.rewrite("SIMPLE_PROOFS", signZone(d.T, "3s"))
		d.awaitValue("sig0proxy_proofs_expiring", 1)
	}
}

// ownerStopsSigning does likewise, with a last signature that has a minute left.
func ownerStopsSigning(d *drill) func() {
	const name = "laptop.hosts." + zone
	key := testpeer.NewKeyPair(d, name, "ED25519")
	d.start(testpeer.Settings{
		"UPSTREAM": "tcp://" + d.startBIND(testpeer.Zone{Name: zone}).Addr.String(), "OWNER_SIGNED": "hosts." + zone,
		"TRUSTED_KEYS": key.Public, "POLICY_FILE": testpeer.WriteFile(d, d.TempDir(), "policy.conf", "grant "+name+" self . A;"),
	})
	signFor := func(duration string) {
		script := "zone " + zone + "\nadd " + name + " 60 A 192.0.2.1\nsend\n"
		testpeer.MustRun(d, script, built(d.T, "bin/sig0proxy"), "update", "@"+d.dns.String(), "-k", key.Private, "--sign-data", "--sign-for", duration)
	}
	signFor("24h")
	return func() { signFor("1m") }
}
