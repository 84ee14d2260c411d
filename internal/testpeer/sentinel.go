package testpeer

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
)

// Sentinel starts a Redis Sentinel that watches primary as "main". In the further lines of
// its configuration, PORT stands for its own.
func Sentinel(t testing.TB, primary netip.AddrPort, more string) (*Process, netip.AddrPort) {
	t.Helper()
	addr, dir := FreeAddr(t), t.TempDir()
	conf := fmt.Sprintf("bind 127.0.0.1\nport %d\ndir %q\nsentinel monitor main %s %d 1\n%s\n",
		addr.Port(), dir, primary.Addr(), primary.Port(), strings.ReplaceAll(more, "PORT", fmt.Sprint(addr.Port())))
	p := Start(t, exec.Command(Path(t, "redis-server"), WriteFile(t, dir, "sentinel.conf", conf), "--sentinel"))
	p.AwaitLog(t, "+monitor")
	return p, addr
}
