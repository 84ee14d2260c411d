package rollover

import (
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Every later release must read the sample, so never change it. It began with the anchor a. Then b
// was learned, a was revoked, and c was first seen at the time below.
func TestTheStoredFileKeepsItsMeaning(t *testing.T) {
	s := &site{t: t, dir: t.TempDir(), anchors: "a", now: time.Unix(1_800_000_000, 0).Add(30 * day)}
	testpeer.WriteFile(t, s.dir, "anchors.json", testpeer.ReadFile(t, "testdata", "format1.json"))
	s.now = s.now.Add(29 * day)
	if trusted, status := s.see("abc", "b"); trusted != "b" || status != (Status{New: 1}) {
		t.Errorf("after 29 days %q are trusted, with %+v", trusted, status)
	}
	s.now = s.now.Add(day)
	if trusted, _ := s.see("abc", "b"); trusted != "bc" {
		t.Errorf("after 30 days %q are trusted", trusted)
	}
}
