package cluster

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	zone        = "example.test"
	webAddress  = "203.0.113.80"
	nodeAddress = "10.0.0.1"
)

// A site is what a reader of the manual has: a folder with the chart, the examples and the
// gateway's keys, a BIND primary, and a namespace that enforces the restricted Pod Security
// Standard. In the shell, 192.0.2.53 stands for that primary.
type site struct {
	*testpeer.Shell
	t         *testing.T
	namespace string
	primary   *testpeer.Server
	tsig      testpeer.TSIGKey
}

// newSite also makes the test parallel.
func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	return newLoneSite(t)
}

// newLoneSite is for a case that needs the cluster to itself.
func newLoneSite(t *testing.T) *site {
	t.Helper()
	host := newAddress(t)
	s := &site{
		Shell: testpeer.NewShell(t, built(t, "sig0proxy"), "192.0.2.53", host.String()),
		t:     t, namespace: "case-" + strings.ToLower(rand.Text()[:8]),
	}
	s.copyFromCheckout("helm")

	s.MustRun(recipes(t, "guides/gateway.md", "")[0])
	s.tsig = s.readTSIGKey("gateway.key")
	s.primary = testpeer.BIND(t, testpeer.Authority{
		Addr: netip.AddrPortFrom(host, 53), Keys: []testpeer.TSIGKey{s.tsig}, Quiet: true,
		Zones: []testpeer.Zone{{Name: zone, Records: s.MustRun("cat host/K*.key K*.key") + "www A " + webAddress}},
	})
	s.makeNamespace()
	return s
}

// built returns the path of something in bin/.
func built(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join(checkout, "bin", name))
	testpeer.NoError(t, err)
	return path
}

// newAddress gives the node another address, until the test ends.
func newAddress(t *testing.T) netip.Addr {
	t.Helper()
	for n := byte(1); n < 255; n++ {
		address := netip.AddrFrom4([4]byte{198, 51, 100, n})
		if exec.Command("ip", "address", "add", address.String(), "dev", "lo").Run() == nil {
			t.Cleanup(func() { testpeer.MustRun(t, "", "ip", "address", "delete", address.String()+"/32", "dev", "lo") })
			return address
		}
	}
	t.Fatal("no address is free")
	return netip.Addr{}
}

func (s *site) makeNamespace() {
	s.t.Helper()
	s.MustRun(`
		install -D -m 600 ` + adminConfig + ` .kube/config
		kubectl config set-context --current --namespace ` + s.namespace + `
		kubectl create namespace ` + s.namespace + `
		kubectl label namespace ` + s.namespace + ` pod-security.kubernetes.io/enforce=restricted
		kubectl wait --for create serviceaccount/default --timeout 5m`)
	s.t.Cleanup(func() {
		if s.t.Failed() {
			out, _ := s.Run(`kubectl get pods,services,pvc; kubectl events --types Warning
				for pod in $(kubectl get pods -o name); do kubectl logs $pod --all-containers --prefix --tail 10 || true; done`)
			s.t.Log(out)
		}
		s.MustRun("kubectl delete --wait=false namespace " + s.namespace)
	})
}

// copyFromCheckout puts a folder in the shell's, with the site's addresses in place of the manual's.
func (s *site) copyFromCheckout(folder string) {
	s.t.Helper()
	copied := filepath.Join(s.Dir, folder)
	testpeer.NoError(s.t, os.CopyFS(copied, os.DirFS(filepath.Join(checkout, folder))))
	for path := range strings.FieldsSeq(s.MustRun("find " + folder + " -name '*.yaml'")) {
		s.write(path, testpeer.ReadFile(s.t, s.Dir, path))
	}
}

func (s *site) write(name, text string) {
	s.t.Helper()
	testpeer.WriteFile(s.t, s.Dir, name, s.Localize(text))
}

// guide returns the text of a page, or of the section under one of its headings.
func guide(t *testing.T, page, heading string) string {
	t.Helper()
	text := testpeer.ReadFile(t, checkout, "docs", page)
	if heading == "" {
		return text
	}
	return testpeer.Section(t, text, heading)
}

// recipes returns the blocks of commands in such a text.
func recipes(t *testing.T, page, heading string) []string {
	t.Helper()
	return testpeer.Fences(guide(t, page, heading), "sh")
}

// mustFail runs a script that has to fail, and returns all that it printed.
func (s *site) mustFail(script string) string {
	s.t.Helper()
	out, err := s.Run(script)
	if err == nil {
		s.t.Fatalf("this did not fail: %s\n%s", script, out)
	}
	return out
}

// get returns fields of an object, or of a list.
func (s *site) get(object, jsonPath string) string {
	s.t.Helper()
	return s.MustRun(fmt.Sprintf("kubectl get %s -o jsonpath='%s'", object, jsonPath))
}

// await waits far longer than testpeer.Eventually, and asks less often.
func (s *site) await(what string, done func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(5 * time.Minute); !done(); time.Sleep(time.Second) {
		if time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (s *site) want(what, got, want string) {
	s.t.Helper()
	if got != want {
		s.t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func (s *site) readTSIGKey(file string) testpeer.TSIGKey {
	s.t.Helper()
	parts := regexp.MustCompile(`key "(.*)" \{\s*algorithm (.*);\s*secret "(.*)";`).FindStringSubmatch(testpeer.ReadFile(s.t, s.Dir, file))
	return testpeer.TSIGKey{Name: parts[1], Algorithm: parts[2], Secret: parts[3]}
}

// publish adds records to the zone, as its operator.
func (s *site) publish(records string) {
	s.t.Helper()
	script := "zone " + zone + "\nttl 60\n"
	for line := range strings.Lines(records) {
		script += "add " + line
	}
	if out := testpeer.Nsupdate(s.t, s.primary.Addr, strings.TrimSpace(script), "-k", s.tsig.File(s.t)); out != "" {
		s.t.Fatalf("%s: %s", script, out)
	}
}

// inZone returns the data that the primary has for a name and type.
func (s *site) inZone(name, rrtype string) string {
	s.t.Helper()
	return strings.TrimSpace(testpeer.MustDig(s.t, s.primary.Addr, "+short", name, rrtype))
}
