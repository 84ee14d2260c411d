package spans

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestNothingThatWasAddedIsLost(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s Set
		added := rapid.SliceOfN(rapid.Int64Range(0, 2000), 200, 400).Draw(t, "seconds")
		for i, second := range added {
			s.Add(second)
			if i < Max && s.Has(second+1) != slices.Contains(added[:i], second+1) {
				t.Fatalf("with room to spare, the set is %v after %v", s, added[:i+1])
			}
		}
		if s = Parse(s.Bytes()); len(s) > Max || slices.ContainsFunc(added, func(second int64) bool { return !s.Has(second) }) {
			t.Fatalf("the set is %v", s)
		}
	})
}

func TestAStepLeavesItsGapOpen(t *testing.T) {
	const day, year = 86400, 365 * 86400
	var s Set
	for _, start := range []int64{0, year} {
		for second := start; second < start+day; second += 60 {
			s.Add(second)
		}
	}
	if s.Has(day+300) || s.Has(year-300) || s.Has(year+day-90) {
		t.Errorf("the set is %v", s)
	}
}
