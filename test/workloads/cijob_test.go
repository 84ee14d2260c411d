package workloads

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// newJob returns a job's own folder, with what its CI service would set, and its repository's gateway-public.key.
func newJob(t *testing.T, operator *testpeer.Shell, issuer *testpeer.Issuer, repository string) (job *testpeer.Shell, variables string) {
	t.Helper()
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer of-this-job" {
			http.Error(w, "unknown job", http.StatusUnauthorized)
			return
		}
		_ = json.NewEncoder(w).Encode(map[string]string{"value": issuer.Token(testpeer.Claims{
			"aud": r.FormValue("audience"), "sub": "repo:acme/site:ref:refs/heads/main",
			"repository_owner_id": "1234", "repository_id": repository, "ref": "refs/heads/main",
		})})
	}))
	t.Cleanup(service.Close)

	job = testpeer.NewShell(t, testpeer.Binary(t), slices.Concat(operator.Local, []string{
		"127.0.0.1:5300", testpeer.FreeAddr(t).String(), "127.0.0.1:8053", testpeer.FreeAddr(t).String(),
	})...)
	testpeer.WriteFile(t, job.Dir, "gateway-public.key", testpeer.ReadFile(t, operator.Dir, "gateway-public.key"))
	return job, "ACTIONS_ID_TOKEN_REQUEST_TOKEN=of-this-job ACTIONS_ID_TOKEN_REQUEST_URL='" + service.URL + "/?version=2' no_proxy='*'\n" +
		"SIG0PROXY_UPSTREAM_TIMEOUT=30s SIG0PROXY_UPDATE_TIMEOUT=30s\n"
}

// This runs the text of docs/guides/ci-job.md. Pebble reads the challenge from BIND itself.
func TestACIJobGetsACertificate(t *testing.T) {
	t.Parallel()
	const publicIssuer = "https://token.actions.githubusercontent.com"
	testpeer.Path(t, "curl")
	testpeer.Path(t, "jq")
	steps := testpeer.Fences(testpeer.ReadFile(t, "../../docs/guides/ci-job.md"), "sh")
	if len(steps) != 3 || !strings.Contains(steps[0], "_URL="+publicIssuer+"\n") {
		t.Fatal("the guide has changed, and its issuer would not be replaced with ours")
	}

	issuer := testpeer.NewIssuer(t)
	bind, access := startBIND(t, "")
	operator := testpeer.NewShell(t, testpeer.Binary(t),
		publicIssuer, issuer.URL, "127.0.0.1:5353", bind.Addr.String(), "192.0.2.10:853", testpeer.FreeAddr(t).String())
	testpeer.WriteFile(t, operator.Dir, "gateway.key", testpeer.ReadFile(t, access["UPSTREAM_TSIG_KEY"]))
	// A real job comes from an address that may send nothing unsigned.
	gateway := operator.Serve(steps[0], testpeer.Merged(patient, settings{"ISSUERS_0_CA_FILE": issuer.CA.File, "ALLOW_FROM": "none"}))

	directory, caFile := testpeer.Pebble(t, bind.Addr)
	order := func(repository string) (folder, out string, err error) {
		job, variables := newJob(t, operator, issuer, repository)
		// The last two flags keep it from the machine's resolver, and from port 53 of the zone's servers.
		job.Wrap("lego", fmt.Sprintf(`LEGO_CA_CERTIFICATES='%s' RFC2136_DNS_TIMEOUT=60 RFC2136_POLLING_INTERVAL=0 `+
			`exec "$program" --server %s --dns.resolvers "$RFC2136_NAMESERVER" --dns.disable-cp "$@"`, caFile, directory))
		out, err = job.Run(variables + steps[1] + steps[2])
		return job.Dir, out, err
	}

	folder, out, err := order("5678")
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	wantCertificate(t, folder)
	if count(bind.Addr, "_acme-challenge.www."+zone, dns.TypeTXT) > 0 {
		t.Error("the challenge is still there")
	}
	gateway.AwaitLog(t, "repo:acme/site:ref:refs/heads/main")

	serial := testpeer.MustDig(t, bind.Addr, "+short", zone, "SOA")
	_, out, err = order("9999")
	if testpeer.Contains(t, out, "REFUSED"); err == nil || testpeer.MustDig(t, bind.Addr, "+short", zone, "SOA") != serial {
		t.Error("a job of another repository has changed the zone")
	}
}

// This runs the text of docs/guides/ci-job-trial.md, in which OpenSSL signs the token.
func TestTheCIJobOnOneMachine(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "curl")
	testpeer.Path(t, "openssl")
	testpeer.Path(t, "pebble")
	trial := testpeer.Fences(testpeer.ReadFile(t, "../../docs/guides/ci-job-trial.md"), "sh")
	if len(trial) != 5 || !strings.Contains(trial[1], "_0_KEYS=issuer.json") || !strings.Contains(trial[3], "-dnsserver 127.0.0.1:5353") ||
		!strings.Contains(trial[4], "--server https://127.0.0.1:14000/dir --dns.resolvers 127.0.0.1:5300 --dns.disable-cp") {
		t.Fatal("the guide has changed, and might reach the Internet")
	}

	bind, access := startBIND(t, "")
	pebble := testpeer.FreeAddr(t).String()
	shell := testpeer.NewShell(t, testpeer.Binary(t),
		"127.0.0.1:5353", bind.Addr.String(), "127.0.0.1:14000", pebble, "127.0.0.1:8853", testpeer.FreeAddr(t).String(),
		"127.0.0.1:5300", testpeer.FreeAddr(t).String(), "127.0.0.1:8053", testpeer.FreeAddr(t).String())
	shell.Wrap("lego", `RFC2136_DNS_TIMEOUT=60 RFC2136_POLLING_INTERVAL=0 exec "$program" "$@"`)
	testpeer.WriteFile(t, shell.Dir, "gateway.key", testpeer.ReadFile(t, access["UPSTREAM_TSIG_KEY"]))
	// The test ends Pebble by the shell's process ID. By default it fails at random, to try its clients.
	startPebble := "PEBBLE_WFE_NONCEREJECT=0\n" + strings.Replace(trial[3], " pebble -config", "; exec pebble -config", 1)
	testpeer.Start(t, shell.Command(startPebble, nil)).Await(t, "its port to open", func() bool {
		conn, err := net.Dial("tcp", pebble)
		return err == nil && conn.Close() == nil
	})
	gateway := shell.Serve(trial[0]+trial[1], patient)
	shell.MustRun("no_proxy='*' SIG0PROXY_UPSTREAM_TIMEOUT=30s SIG0PROXY_UPDATE_TIMEOUT=30s\n" + trial[2] + trial[4])

	wantCertificate(t, shell.Dir)
	gateway.AwaitLog(t, `"sub":"trial"`)
}

func wantCertificate(t *testing.T, folder string) {
	t.Helper()
	issued := filepath.Join(folder, ".lego", "certificates", "www.example.test")
	if names := testpeer.Must(tls.LoadX509KeyPair(issued+".crt", issued+".key")).Leaf.DNSNames; !slices.Equal(names, []string{"www.example.test"}) {
		t.Errorf("the certificate is for %q", names)
	}
}

func TestExplainShowsTheACMERuleOfAToken(t *testing.T) {
	t.Parallel()
	rules := testpeer.WriteFile(t, t.TempDir(), "policy.conf", "grant * acme example.test;\ngrant *.ci.example.test acme www.example.test;")
	const script = "add _acme-challenge.www.example.test 60 TXT x\nadd _acme-challenge.mail.example.test 60 TXT x\nsend\n"
	out, _ := run(t, nil, script, "update", "--explain", "--policy", rules, "--zone", zone, "--identity", "{sub}.ci.example.test", "--signer", "job.ci.example.test")
	testpeer.Contains(t, out, "www.example.test. TXT: granted", "policy.conf:2: grant *.ci.example.test acme", "mail.example.test. TXT: no rule matches")
}
