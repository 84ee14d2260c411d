package config

import (
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// FuzzSetting gives one setting any value. A fault must name a setting. A good value must mean the
// same when an editor or a tool has put quotes and a carriage return around it.
func FuzzSetting(f *testing.F) {
	known := slices.Sorted(maps.Keys(base.known()))
	for i, value := range append([]string{"", `"a`, "a # b", "rediss://:pw@192.0.2.5/1?read_timeout=1s", "{a}.b.test"}, candidates...) {
		f.Add(uint8(i*len(known)/len(candidates)), value)
	}
	f.Fuzz(func(t *testing.T, index uint8, value string) {
		name := known[int(index)%len(known)]
		hasServers := strings.HasSuffix(name, "UPSTREAM") || name == "KEY_RESOLVER"
		if hasServers && slices.ContainsFunc(strings.Split(value, ","), isPath) {
			t.Skip("it would read a file of this machine")
		}
		want, err := parseWith(name, value)
		if err != nil {
			if !strings.Contains(err.Error(), Prefix) {
				t.Fatalf("%s=%q: the fault names no setting: %v", name, value, err)
			}
			return
		}
		if strings.ContainsAny(value, `"'`) {
			return
		}
		if got, err := parseWith(name, `"`+value+"\"\r"); !reflect.DeepEqual(got, want) {
			t.Fatalf("%s=%q in quotes: got %v, or another meaning", name, value, err)
		}
	})
}
