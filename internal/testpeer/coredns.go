package testpeer

import (
	"fmt"
	"net/netip"
	"testing"
)

// CoreDNS starts the program that "make bin/coredns" builds, which must be on PATH. It
// serves QUIC at Addr with the plugins given, and TLS there too, to show when it is up.
func CoreDNS(t testing.TB, certificate Certificate, plugins string) *Server {
	t.Helper()
	s := newServer(t, netip.AddrPort{})
	conf := fmt.Sprintf("tls://.:%[1]s quic://.:%[1]s {\nbind %s\ntls %s %s\n%s\n}\n", s.Port(), s.Addr.Addr(), certificate.File, certificate.KeyFile, plugins)
	s.start(t, "coredns", "-conf", WriteFile(t, s.Dir, "Corefile", conf))
	s.AwaitLog(t, "CoreDNS-") // It follows the last of its servers.
	return s
}
