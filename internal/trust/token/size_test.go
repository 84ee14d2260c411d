package token

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestATokenWithAVeryLongSubjectIsTakenButNotRemembered(t *testing.T) {
	i := testpeer.NewIssuer(t)
	for length, remembered := range map[int]int{253: 1, 5000: 0} {
		s := trusting(t, i)
		expect(t, s, i.Token(testpeer.ServiceAccount(strings.Repeat("n", length), "web")), nil)
		if s.seen.Len() != remembered {
			t.Errorf("with a namespace of %d bytes, %d tokens are remembered", length, s.seen.Len())
		}
	}
}
