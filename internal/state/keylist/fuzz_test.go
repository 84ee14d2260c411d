package keylist

import (
	"slices"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// FuzzPage puts any text in the place of one page of revocations. That must hide no revocation on
// another page. A new one on the page must be stored beside all that it had, or else change nothing.
func FuzzPage(f *testing.F) {
	const row = `{"fingerprint":"010000000000000000000002","name":"a.test.","algorithm":15,"tag":1,"time":"2027-01-01T00:00:00Z"}`
	for _, text := range []string{"", "2 []", "1 [{", "1 null", "1 [" + row + "]", "1 [" + row + "," + row + "]"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		backend, ctx := new(Local), t.Context()
		lists, onPage, elsewhere := fixture{t, New(backend, ""), backend}, numbered(1), numbered(2)
		testpeer.Must(lists.Revoke(ctx, []Key{elsewhere}, epoch))
		lists.overwrite(map[string]string{"revoked": "1 other", "revoked:01": text})
		has := func(all []Revocation, key Key) bool {
			return slices.ContainsFunc(all, func(r Revocation) bool { return r.Fingerprint == key.Fingerprint && r.inForce() })
		}

		before, readErr := lists.Revocations(ctx)
		_, revokeErr := lists.Revoke(ctx, []Key{onPage}, epoch)
		after, _ := lists.Revocations(ctx)
		if !has(before, elsewhere) || readErr != nil && revokeErr == nil || revokeErr == nil && !has(after, onPage) {
			t.Fatalf("%v (%v) became %v (%v)", before, readErr, after, revokeErr)
		}
		for _, r := range before {
			if r.inForce() && !has(after, r.Key) {
				t.Fatalf("%v is lost", r)
			}
		}
		if stored := testpeer.Must(backend.get(ctx, "revoked:01"))[0]; revokeErr != nil && stored != text {
			t.Fatalf("after %v, the page has changed to %q", revokeErr, stored)
		}
	})
}
