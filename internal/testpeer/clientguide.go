package testpeer

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A ClientGuide is one guide of docs/guides/clients.md, followed up to where its client starts.
// Only the ports and SECRET differ from the page.
type ClientGuide struct {
	*Shell
	// Text is what the page says after it has made the client's key and rule.
	Text    string
	Gateway *Server
	Client  Credential
}

// FollowClientGuide starts the page's gateway, in front of a server that knows key, and
// then lets in the client of the guide under heading.
func FollowClientGuide(t testing.TB, sig0proxy, page, heading string, server netip.AddrPort, key TSIGKey) ClientGuide {
	t.Helper()
	Path(t, "tsig-keygen")
	gateway := &Server{Addr: FreeAddr(t)}
	shell := NewShell(t, sig0proxy, "127.0.0.1:53 ", server.String()+" ", "5300", gateway.Port())
	WriteFile(t, shell.Dir, "gateway.key", key.Statement())
	gateway.Process = shell.Serve(Fences(page, "sh")[0], Settings{
		"LISTEN": gateway.Addr.String(), "RELOAD_INTERVAL": "20ms", "UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String(),
	})

	guide := regexp.MustCompile("(?s)```sh\n(.*?)```(.*)").FindStringSubmatch(Section(t, page, heading))
	made := regexp.MustCompile(`(?s)key "(.*?)".*algorithm (.*?);.*secret "(.*?)"`).FindStringSubmatch(shell.MustRun(guide[1] + "cat clients/*"))
	client := Credential{Scheme: wire.TSIG, Name: dns.Fqdn(made[1]), TSIG: TSIGKey{made[1], made[2], made[3]}}
	shell.Local = append(shell.Local, "_SECRET", "_SECRET", "SECRET", client.TSIG.Secret) // Not in a variable's name.
	gateway.Await(t, "the key and its rule to be taken up", func() bool {
		reply, err := Exchange("tcp", gateway.Addr, client.Sign(Update("example.test"))) // It changes nothing.
		return err == nil && Status(reply) == "NOERROR"
	})
	return ClientGuide{Shell: shell, Text: guide[2], Gateway: gateway, Client: client}
}

// Pebble starts an ACME server that asks only resolver. It returns the URL of its
// directory, and the file of the authority that vouches for that.
func Pebble(t testing.TB, resolver netip.AddrPort) (directory, caFile string) {
	t.Helper()
	ca, addr := NewCA(t), FreeAddr(t)
	certificate := ca.Issue(t, addr.Addr().String())
	config := fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": %q, "privateKey": %q}}`, addr, certificate.File, certificate.KeyFile)
	cmd := exec.Command(Path(t, "pebble"), "-config", WriteFile(t, t.TempDir(), "pebble.json", config), "-dnsserver", resolver.String())
	// By default it sleeps and fails at random, to try its clients.
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	Start(t, cmd).Await(t, "its port to open", func() bool {
		conn, err := tls.Dial("tcp", addr.String(), &tls.Config{RootCAs: ca.Pool})
		return err == nil && conn.Close() == nil
	})
	return "https://" + addr.String() + "/dir", ca.File
}
