package testpeer

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A KeaDDNS is the part of the Kea DHCP server that turns leases into updates.
type KeaDDNS struct{ *Server }

// StartKeaDDNS starts kea-dhcp-ddns with a configuration, but on a free port, with the log
// that tests read, and with their timeouts.
func StartKeaDDNS(t testing.TB, configuration string) KeaDDNS {
	t.Helper()
	s := newServer(t, netip.AddrPort{})
	var parsed map[string]map[string]json.RawMessage
	NoError(t, json.Unmarshal([]byte(configuration), &parsed))
	own := parsed["DhcpDdns"]
	NoError(t, json.Unmarshal(fmt.Appendf(nil, `{"ip-address": "%s", "port": %s, "dns-server-timeout": %d,
	"loggers": [{"name": "kea-dhcp-ddns", "severity": "DEBUG", "debuglevel": 40, "output_options": [{"output": "stderr"}]}]}`,
		s.Addr.Addr(), s.Port(), waitLimit.Milliseconds()), &own))
	conf := string(Must(json.Marshal(parsed)))
	cmd := exec.Command(Path(t, "kea-dhcp-ddns"), "-c", WriteFile(t, s.Dir, "kea.json", conf))
	cmd.Env = append(os.Environ(), "KEA_PIDFILE_DIR="+s.Dir, "KEA_LOCKFILE_DIR="+s.Dir)
	s.Process = Start(t, cmd)
	s.AwaitLog(t, "DHCP_DDNS_QUEUE_MGR_STARTED")
	return KeaDDNS{s}
}

// Lease tells Kea that a client has a name and an address, and reports whether its
// updates succeeded.
func (k KeaDDNS) Lease(t testing.TB, name, address string) bool {
	t.Helper()
	return k.request(t, 0, name, address)
}

// Release is the opposite of Lease.
func (k KeaDDNS) Release(t testing.TB, name, address string) bool {
	t.Helper()
	return k.request(t, 1, name, address)
}

var keaOutcome = regexp.MustCompile(`DHCP_DDNS_(?:ADD|REMOVE)_(SUCCEEDED|FAILED)`)

// request sends a name change request, as Kea's DHCP servers do.
func (k KeaDDNS) request(t testing.TB, changeType int, name, address string) bool {
	t.Helper()
	request := fmt.Sprintf(`{"change-type": %d, "forward-change": true, "reverse-change": true, "fqdn": %q, "ip-address": %q,
	"dhcid": "000101%064X", "lease-expires-on": "20990101000000", "lease-length": 600, "use-conflict-resolution": true}`,
		changeType, name, address, 1)
	conn, err := net.Dial("udp", k.Addr.String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	before := len(k.Log())
	if _, err := conn.Write(wire.AppendFrame(nil, []byte(request))); err != nil {
		t.Fatal(err)
	}
	var outcome []string
	k.Await(t, "the outcome of the request", func() bool {
		outcome = keaOutcome.FindStringSubmatch(k.Log()[before:])
		return outcome != nil
	})
	return outcome[1] == "SUCCEEDED"
}
