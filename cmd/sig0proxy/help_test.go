package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
)

func helpOf(t *testing.T, words ...string) string {
	t.Helper()
	var out strings.Builder
	if status := run(t.Context(), stdio{out: &out, err: &out}, append(words, "--help")); status != exit.Success {
		t.Fatalf("%q: status %d:\n%s", words, status, &out)
	}
	return out.String()
}

func TestHelpHasExamplesWithFlagsThatExist(t *testing.T) {
	example := regexp.MustCompile(`(?m)^  (?:printf .*\| )?sig0proxy (state \w+|[a-z]*)(.*)$`)
	pages := []string{"state export", "state import"}
	for _, c := range commands {
		pages = append(pages, c.name)
	}
	for _, page := range pages {
		examples := example.FindAllStringSubmatch(strings.ReplaceAll(helpOf(t, strings.Fields(page)...), "\\\n", ""), -1)
		if len(examples) == 0 && page != "version" {
			t.Errorf("%s has no example", page)
		}
		for _, e := range examples {
			command := strings.Fields(e[1])
			if len(command) == 0 {
				command = []string{"serve"}
			}
			help := helpOf(t, command...)
			for word := range strings.FieldsSeq(e[2]) {
				listed := regexp.MustCompile(`(?m)^  (-\w, )?` + regexp.QuoteMeta(word) + `(,| |$)`)
				if strings.HasPrefix(word, "-") && !listed.MatchString(help) {
					t.Errorf("there is no flag %s, in:\n%s", word, e[0])
				}
			}
		}
	}
}

func TestWrap(t *testing.T) {
	long := strings.Repeat("x", 70)
	for text, want := range map[string][]string{
		"a b\nc":           {"a b", "c"},
		long + " a b":      {long + " a", "b"},
		"a " + long + long: {"a", long + long},
	} {
		if got := wrap(text); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
