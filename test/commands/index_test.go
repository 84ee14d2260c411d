package commands

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestEveryPageInTheManualIsInItsIndex(t *testing.T) {
	t.Parallel()
	index := testpeer.ReadFile(t, root, "docs/README.md")
	for name := range pages(t) {
		page, inManual := strings.CutPrefix(name, "docs/")
		if inManual && page != "README.md" && !strings.Contains(index, "]("+page) {
			t.Errorf("docs/README.md has no link to %s", page)
		}
	}
}

func TestEveryAlertIsInTheManual(t *testing.T) {
	t.Parallel()
	rules := map[string]string{}
	for _, rule := range strings.Split(testpeer.ReadFile(t, root, "helm/sig0proxy/alerts.yaml"), "- alert: ")[1:] {
		alert, _, _ := strings.Cut(rule, "\n")
		rules[alert] = rule
	}
	if len(rules) == 0 {
		t.Fatal("no alert was found")
	}
	index := testpeer.ReadFile(t, root, "docs/README.md")
	heading := regexp.MustCompile(`(?m)^## (Sig0proxy\w+)$`)
	var explained []string
	for name, text := range pages(t) {
		if !strings.HasPrefix(name, "docs/troubleshooting/") {
			continue
		}
		for _, match := range heading.FindAllStringSubmatch(text, -1) {
			alert := match[1]
			explained = append(explained, alert)
			runbook := "runbook: " + name + "#" + strings.ToLower(alert)
			if rule, found := rules[alert]; !found {
				t.Errorf("%s explains %s, which is no alert", name, alert)
			} else if !strings.Contains(rule, runbook+"\n") {
				t.Errorf("%s lacks the annotation %q", alert, runbook)
			}
			testpeer.Contains(t, testpeer.Section(t, text, "## "+alert), "**What you see.**", "**Why.**", "**What to do.**")
		}
	}
	for alert := range rules {
		if !slices.Contains(explained, alert) {
			t.Errorf("%s has no heading in docs/troubleshooting", alert)
		}
		if !strings.Contains(index, "["+alert+"](") {
			t.Errorf("docs/README.md has no link to %s", alert)
		}
	}
}
