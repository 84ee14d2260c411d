package config

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var writeChart = flag.Bool("write", false, "put the names of the settings in the chart")

// namePatterns returns a regular expression for the name of each setting, numbered ones too.
func namePatterns(t reflect.Type, prefix string, wanted func(Definition) bool) (patterns []string) {
	for _, d := range definitions(t) {
		if wanted(d) {
			patterns = append(patterns, "^"+prefix+d.Name+"$")
		}
	}
	for _, field := range reflect.VisibleFields(t) {
		if group := field.Tag.Get("envPrefix"); group != "" {
			patterns = append(patterns, namePatterns(field.Type.Elem(), prefix+group+"[0-9]+_", wanted)...)
		}
	}
	slices.Sort(patterns)
	return patterns
}

func TestTheChartKnowsEverySetting(t *testing.T) {
	for _, c := range []struct {
		// list matches the lines that come from the settings, as its second group.
		file, list, line string
		wanted           func(Definition) bool
	}{
		{
			"values.schema.json", `("patternProperties": \{\n)((?:.*"#/definitions/setting".*\n)*)`,
			`        %q: {"$ref": "#/definitions/setting"},`, func(Definition) bool { return true },
		},
		{
			"templates/_env.tpl", `(define "sig0proxy.offSettings" \}\}\n)((?:- .*\n)*)`,
			`- %q`, func(d Definition) bool { return slices.Contains(d.choices, "off") },
		},
	} {
		path := "../../../helm/sig0proxy/" + c.file
		text := testpeer.ReadFile(t, path)
		at := regexp.MustCompile(c.list).FindStringSubmatchIndex(text)
		if at == nil {
			t.Fatalf("%s has no list of settings", c.file)
		}
		var lines strings.Builder
		for _, pattern := range namePatterns(reflect.TypeFor[Settings](), "", c.wanted) {
			fmt.Fprintf(&lines, c.line+"\n", pattern)
		}
		switch want := text[:at[4]] + lines.String() + text[at[5]:]; {
		case *writeChart:
			testpeer.NoError(t, os.WriteFile(path, []byte(want), 0o644))
		case text != want:
			t.Errorf("the chart's %s is out of date; run: go test ./internal/daemon/config -run Chart -write", c.file)
		}
	}
}
