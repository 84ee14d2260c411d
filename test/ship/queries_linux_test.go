package ship

import (
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// exposed is what the daemon's /metrics has: for each metric, the values of each label.
type exposed map[string]map[string][]string

var (
	selector = regexp.MustCompile(`\b([A-Za-z_]\w*)(?:\{(.*?)\})?`)
	matcher  = regexp.MustCompile(`(\w+)(?:=|=~|!=|!~)"(.*?)"`)
	// notSelector finds the other words of a query: ranges, functions and operators.
	notSelector = regexp.MustCompile(`\[.*?\]|\w+ *\(| (?:and|or|unless) `)
	// grouping finds labels in an aggregation or a join, and caption those in an annotation or a legend.
	grouping = regexp.MustCompile(`\b(?:by|without|on|ignoring) \((.*?)\)`)
	caption  = regexp.MustCompile(`\$labels\.(\w+)|\{\{(\w+)\}\}`)
)

// faults returns what a query, or the text that is shown with it, names and the daemon lacks.
func (e exposed) faults(query, text string) (faults []string) {
	// Prometheus adds these to every series, and makes "up" itself.
	own := []string{"job", "instance"}
	labels := slices.Clone(own)
	for _, s := range selector.FindAllStringSubmatch(notSelector.ReplaceAllString(grouping.ReplaceAllString(query, ""), " "), -1) {
		metric, found := e[s[1]]
		if !found && s[1] != "up" {
			faults = append(faults, "there is no metric "+s[1])
		}
		for label := range metric {
			labels = append(labels, label)
		}
		for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
			for value := range strings.SplitSeq(m[2], "|") {
				if !slices.Contains(own, m[1]) && !slices.ContainsFunc(metric[m[1]], regexp.MustCompile("^"+value+"$").MatchString) {
					faults = append(faults, fmt.Sprintf("%s has no %s=%q", s[1], m[1], value))
				}
			}
		}
	}
	for _, use := range append(grouping.FindAllStringSubmatch(query, -1), caption.FindAllStringSubmatch(text, -1)...) {
		for label := range strings.SplitSeq(strings.Join(use[1:], ""), ", ") {
			if !slices.Contains(labels, label) {
				faults = append(faults, "its metrics have no label "+label)
			}
		}
	}
	return faults
}

// startMeasured starts a daemon that has every kind of metric, and fails a request. It
// returns the address of /metrics, and what that has.
func startMeasured(t *testing.T) (netip.AddrPort, exposed) {
	t.Helper()
	dns, web, silent := testpeer.FreeAddr(t), testpeer.FreeAddr(t), testpeer.FreeAddr(t)
	certificate := testpeer.SelfSigned(t, "host."+zone)
	cmd := exec.Command(built(t, "bin/sig0proxy"),
		"--listen", dns.String()+",tls://"+testpeer.FreeAddr(t).String(), "--tls-cert", certificate.File, "--tls-key", certificate.KeyFile,
		"--http-listen", web.String(), "--upstream", silent.String(), "--upstream-timeout", "100ms")
	hostKey := testpeer.NewKeyPair(t, "host."+zone, "ED25519").Public
	cmd.Env = []string{"SIG0PROXY_HOST_KEY=agent:" + hostKey, "SIG0PROXY_HOST_KEY_AGENT=" + testpeer.Agent(t).Socket}
	cmd.Env = append(cmd.Env, "SIG0PROXY_SIMPLE_PROOFS="+testpeer.WriteFile(t, t.TempDir(), "proofs", signZone(t, "168h")))
	for name, value := range testpeer.NewIssuer(t).TrustedBy(testpeer.Settings{}, "{sub}.ci."+zone) {
		cmd.Env = append(cmd.Env, "SIG0PROXY_"+name+"="+value)
	}
	p := testpeer.StartProxy(t, cmd)
	testpeer.Contains(t, testpeer.MustDig(t, dns, "www."+zone), "SERVFAIL")

	var metrics string
	p.Await(t, "the request to be counted", func() bool {
		_, metrics = testpeer.Get(web.String(), "/metrics")
		return strings.Contains(metrics, "sig0proxy_requests_total")
	})
	testpeer.MustRun(t, metrics, "promtool", "check", "metrics")
	e := exposed{}
	for _, sample := range regexp.MustCompile(`(?m)^(\w+)(.*)`).FindAllStringSubmatch(metrics, -1) {
		if e[sample[1]] == nil {
			e[sample[1]] = map[string][]string{}
		}
		for _, m := range matcher.FindAllStringSubmatch(sample[2], -1) {
			e[sample[1]][m[1]] = append(e[sample[1]][m[1]], m[2])
		}
	}
	return web, e
}

func TestAMisspeltQueryIsFound(t *testing.T) {
	_, daemon := startMeasured(t)
	const query, legend = `sum by (reason) (rate(sig0proxy_rejections_total{job=~"$job", reason=~"denied|dnssec_.*"}[5m])) > 0`, "{{reason}}"
	if faults := daemon.faults(query, legend); faults != nil {
		t.Errorf("a sound query has faults: %q", faults)
	}
	for _, word := range []string{"sig0proxy", "rejections", "(reason", "job=", " reason", "denied", "dnssec", "{{reason"} {
		misspell := strings.NewReplacer(word, word[:2]+"x"+word[2:]).Replace
		if daemon.faults(misspell(query), misspell(legend)) == nil {
			t.Errorf("no fault in %s, shown as %s", misspell(query), misspell(legend))
		}
	}
}
