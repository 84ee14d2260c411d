package ship

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestForwardingToCoreDNSOverQUIC(t *testing.T) {
	file := testpeer.WriteFile(t, t.TempDir(), "zone", testpeer.Zone{Name: zone, Records: "www A " + webAddress}.Text())
	ca := testpeer.NewCA(t)
	coredns := testpeer.CoreDNS(t, ca.Issue(t, "dns.test"), fmt.Sprintf("file %s %s", file, zone))

	at := testpeer.FreeAddr(t)
	cmd := exec.Command(built(t, "bin/sig0proxy"), "serve", "--listen", at.String(), "--upstream", "quic://"+coredns.Addr.String(),
		"--upstream-ca-file", ca.File, "--upstream-server-name", "dns.test")
	testpeer.StartProxy(t, cmd)
	for _, option := range []string{"+edns", "+noedns", "+keepalive"} { // CoreDNS would close the connection for the last.
		out := testpeer.MustDig(t, at, "+tcp", option, "www."+zone)
		if testpeer.Contains(t, out, "NOERROR", webAddress); strings.Contains(out, "PAD") || strings.Contains(out, "EDNS:") == (option == "+noedns") {
			t.Errorf("with %s:\n%s", option, out)
		}
	}
	testpeer.Contains(t, testpeer.MustDig(t, at, "absent."+zone), "NXDOMAIN")
}
