package testpeer

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// A Server is a running peer.
type Server struct {
	*Process
	Addr netip.AddrPort
	// Dir holds its configuration and data.
	Dir string
}

// Port returns the port as command lines want it.
func (s *Server) Port() string { return strconv.Itoa(int(s.Addr.Port())) }

// Restart starts the server again, on the same address and files, after Kill or
// Stop. It returns when the port is open.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.start(t, s.cmd.Path, s.cmd.Args[1:]...)
}

func newServer(t testing.TB, addr netip.AddrPort) *Server {
	t.Helper()
	if !addr.IsValid() {
		addr = FreeAddr(t)
	}
	dir, err := os.MkdirTemp("", "peer") //nolint:usetesting // t.TempDir is too long for Knot's control socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return &Server{Addr: addr, Dir: dir}
}

func (s *Server) start(t testing.TB, program string, args ...string) {
	t.Helper()
	cmd := exec.Command(Path(t, program), args...)
	cmd.Dir = s.Dir
	s.Process = Start(t, cmd)
	s.Await(t, "its port to open", func() bool {
		conn, err := net.DialTimeout("tcp", s.Addr.String(), time.Second)
		return err == nil && conn.Close() == nil
	})
}

// awaitZones waits until the server answers for each zone.
func (s *Server) awaitZones(t testing.TB, zones []Zone) {
	t.Helper()
	client := dns.Client{Timeout: 200 * time.Millisecond}
	for _, z := range zones {
		s.Await(t, "the zone "+z.Name+" to load", func() bool {
			reply, _, err := client.Exchange(new(dns.Msg).SetQuestion(dns.Fqdn(z.Name), dns.TypeSOA), s.Addr.String())
			return err == nil && reply.Authoritative
		})
	}
}

// Authority describes an authoritative server.
type Authority struct {
	// Addr is chosen if it is not set.
	Addr  netip.AddrPort
	Zones []Zone
	// Keys may update and transfer every zone.
	Keys []TSIGKey
	// Options goes into BIND's options block, the server section of Knot or NSD, or
	// among PowerDNS's settings. Extra goes at the end of the configuration.
	Options, Extra string
	// Defaults leaves BIND and Knot their own numbers of threads, in place of one of each
	// kind, and lets Knot write its zone files.
	Defaults bool
	// Quiet keeps BIND from logging each request. Silent stops its warnings and errors too.
	Quiet, Silent bool
}

// BIND starts named.
func BIND(t testing.TB, a Authority) *Server {
	t.Helper()
	return startNamed(t, "named", a)
}

// BIND920 starts a named that verifies SIG(0), with no quota on that for loopback. It is the
// program that "make bin/named-9.20" makes, which must be on PATH.
func BIND920(t testing.TB, a Authority) *Server {
	t.Helper()
	a.Options += " sig0checks-quota-exempt { 127.0.0.0/8; };"
	return startNamed(t, "named-9.20", a)
}

func startNamed(t testing.TB, program string, a Authority) *Server {
	t.Helper()
	s := newServer(t, a.Addr)
	var conf strings.Builder
	fmt.Fprintf(&conf, `options {
	directory %q; pid-file none; session-keyfile none;
	listen-on port %d { %s; }; listen-on-v6 { none; };
	recursion no; dnssec-validation no; notify no; allow-transfer { none; };
	%s
};
controls { };
`, s.Dir, s.Addr.Port(), s.Addr.Addr(), a.Options)
	var acl strings.Builder
	for _, k := range a.Keys {
		conf.WriteString(k.Statement())
		acl.WriteString(`key "` + k.Name + `"; `)
	}
	grants := fmt.Sprintf("allow-update { %[1]s }; allow-transfer { %[1]s };", cmp.Or(acl.String(), "none;"))
	for i, z := range a.Zones {
		fmt.Fprintf(&conf, "zone %q { type primary; file %q; %s };\n", z.Name, z.write(t, s.Dir, i), cmp.Or(z.Options, grants))
	}
	foreground := "-g"
	if a.Quiet || a.Silent {
		severity := "warning"
		if a.Silent {
			severity = "critical"
		}
		foreground = "-f"
		fmt.Fprintf(&conf, "logging { channel quiet { stderr; severity %s; }; category default { quiet; }; };\n", severity)
	}
	args := []string{foreground, "-c", WriteFile(t, s.Dir, "named.conf", conf.String()+a.Extra)}
	if !a.Defaults {
		args = append(args, "-n", "1")
	}
	s.start(t, program, args...)
	s.awaitZones(t, a.Zones)
	return s
}

// Knot starts knotd.
func Knot(t testing.TB, a Authority) *Server {
	t.Helper()
	s := newServer(t, a.Addr)
	workers, noSync := "  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n", "    zonefile-sync: -1\n"
	if a.Defaults {
		workers, noSync = "", ""
	}
	var conf strings.Builder
	fmt.Fprintf(&conf, `server:
  rundir: %[1]s
  listen: %[2]s@%[3]d
%[5]s  %[4]s
database:
  storage: %[1]s
log:
  - target: stderr
    any: info
`, s.Dir, s.Addr.Addr(), s.Addr.Port(), a.Options, workers)
	var names []string
	for _, k := range a.Keys {
		fmt.Fprintf(&conf, "key:\n  - id: %s\n    algorithm: %s\n    secret: %s\n", k.Name, k.Algorithm, k.Secret)
		names = append(names, k.Name)
	}
	acl := ""
	if len(names) > 0 {
		fmt.Fprintf(&conf, "acl:\n  - id: keys\n    key: [%s]\n    action: [update, transfer]\n", strings.Join(names, ", "))
		acl = "    acl: keys\n"
	}
	for i, z := range a.Zones {
		fmt.Fprintf(&conf, "zone:\n  - domain: %s\n    file: %s\n%s", z.Name, z.write(t, s.Dir, i), noSync+acl)
	}
	s.start(t, "knotd", "-c", WriteFile(t, s.Dir, "knot.conf", conf.String()+a.Extra))
	s.awaitZones(t, a.Zones)
	return s
}

// powerDNSSchema makes the tables of the sqlite3 backend.
const powerDNSSchema = "/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql"

// PowerDNS starts pdns_server on a database of its own, without caches. To change
// that database, run pdnsutil with the server's Dir as --config-dir.
func PowerDNS(t testing.TB, a Authority) *Server {
	t.Helper()
	schema, err := os.ReadFile(powerDNSSchema)
	if err != nil {
		Missing(t, "pdns-backend-sqlite3")
	}
	s := newServer(t, a.Addr)
	database := filepath.Join(s.Dir, "pdns.sqlite3")
	MustRun(t, "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;\n"+string(schema), "sqlite3", database)
	WriteFile(t, s.Dir, "pdns.conf", fmt.Sprintf(`local-address=%s
local-port=%d
socket-dir=%s
launch=gsqlite3
gsqlite3-database=%s
gsqlite3-pragma-synchronous=0
security-poll-suffix=
disable-syslog=yes
write-pid=no
distributor-threads=1
max-tcp-connections=200
cache-ttl=0
query-cache-ttl=0
negquery-cache-ttl=0
zone-cache-refresh-interval=0
zone-metadata-cache-ttl=0
dnsupdate=yes
allow-dnsupdate-from=
allow-axfr-ips=
%s
%s
`, s.Addr.Addr(), s.Addr.Port(), s.Dir, database, a.Options, a.Extra))
	pdnsutil := func(args ...string) {
		t.Helper()
		MustRun(t, "", "pdnsutil", append([]string{"--config-dir", s.Dir}, args...)...)
	}
	var names []string
	for _, k := range a.Keys {
		pdnsutil("import-tsig-key", k.Name, k.Algorithm, k.Secret)
		names = append(names, k.Name)
	}
	for i, z := range a.Zones {
		pdnsutil("load-zone", z.Name, z.write(t, s.Dir, i))
		if z.Records != "" { // Or it knows no empty non-terminals.
			pdnsutil("rectify-zone", z.Name)
		}
		if len(names) > 0 { // Without a key, the address alone would be enough.
			pdnsutil("set-meta", z.Name, "ALLOW-DNSUPDATE-FROM", "127.0.0.0/8")
			pdnsutil(append([]string{"set-meta", z.Name, "TSIG-ALLOW-DNSUPDATE"}, names...)...)
			pdnsutil(append([]string{"set-meta", z.Name, "TSIG-ALLOW-AXFR"}, names...)...)
		}
	}
	s.start(t, "pdns_server", "--config-dir="+s.Dir)
	s.awaitZones(t, a.Zones)
	return s
}

// NSD starts nsd. It takes no updates, so the keys may only transfer. A secondary
// zone goes in Extra.
func NSD(t testing.TB, a Authority) *Server {
	t.Helper()
	s := newServer(t, a.Addr)
	var conf strings.Builder
	fmt.Fprintf(&conf, `server:
  ip-address: %[2]s@%[3]d
  zonesdir: %[1]q
  xfrdir: %[1]q
  zonelistfile: "zone.list"
  xfrdfile: ""
  database: ""
  pidfile: ""
  username: ""
  verbosity: 2
  xfrd-reload-timeout: 0
  rrl-ratelimit: 0
  %[4]s
remote-control:
  control-enable: no
`, s.Dir, s.Addr.Addr(), s.Addr.Port(), a.Options)
	var acl strings.Builder
	for _, k := range a.Keys {
		fmt.Fprintf(&conf, "key:\n  name: %q\n  algorithm: %s\n  secret: %q\n", k.Name, k.Algorithm, k.Secret)
		fmt.Fprintf(&acl, "  provide-xfr: 127.0.0.0/8 %s\n", k.Name)
	}
	for i, z := range a.Zones {
		fmt.Fprintf(&conf, "zone:\n  name: %q\n  zonefile: %q\n%s", z.Name, z.write(t, s.Dir, i), acl.String())
	}
	s.start(t, "nsd", "-d", "-c", WriteFile(t, s.Dir, "nsd.conf", conf.String()+a.Extra))
	// It is several processes, and only a SIGTERM to the first ends them all.
	t.Cleanup(func() { s.Stop() })
	s.awaitZones(t, a.Zones)
	return s
}

// Dnsdist starts dnsdist with more lines of configuration, such as newServer.
func Dnsdist(t testing.TB, config string) *Server {
	t.Helper()
	s := newServer(t, netip.AddrPort{})
	conf := fmt.Sprintf("setSecurityPollSuffix(\"\")\nsetLocal(%q)\n%s\n", s.Addr, config)
	s.start(t, "dnsdist", "--supervised", "--disable-syslog", "-C", WriteFile(t, s.Dir, "dnsdist.conf", conf))
	return s
}

// Unbound starts unbound, with more lines for its server section. It forwards
// every name to the address in forward, so it never asks a root server.
func Unbound(t testing.TB, options, forward string) *Server {
	t.Helper()
	s := newServer(t, netip.AddrPort{})
	conf := fmt.Sprintf(`server:
  interface: %s@%d
  directory: %q
  chroot: ""
  username: ""
  pidfile: ""
  use-syslog: no
  do-not-query-localhost: no
  module-config: "iterator"
  local-zone: "test." nodefault
  %s
forward-zone:
  name: "."
  forward-addr: %s
`, s.Addr.Addr(), s.Addr.Port(), s.Dir, options, forward)
	s.start(t, "unbound", "-d", "-c", WriteFile(t, s.Dir, "unbound.conf", conf))
	return s
}

// Redis starts redis-server, without persistence unless args turn it on.
func Redis(t testing.TB, args ...string) *Server {
	t.Helper()
	s := newServer(t, netip.AddrPort{})
	s.start(t, "redis-server", append([]string{"--bind", s.Addr.Addr().String(), "--port", s.Port(), "--save", ""}, args...)...)
	s.AwaitLog(t, "Ready to accept connections")
	return s
}
