package forwarding

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestDigGetsPastTheReplyLimitOverTCP(t *testing.T) {
	bind := startBIND(t, "long TXT"+strings.Repeat(" "+strings.Repeat("x", 200), 5))
	exempt := start(t, bind.Addr.String(), settings{"UDP_REPLY_RATE": "1"})
	limited := start(t, bind.Addr.String(), settings{"UDP_REPLY_RATE": "1", "UDP_REPLY_EXEMPT": "none"})
	askThrice := func(d *daemon) string {
		out := testpeer.MustDig(t, d.Addr, "long."+zone, "TXT", "long."+zone, "TXT", "long."+zone, "TXT")
		if n := strings.Count(out, "ANSWER: 1,"); n != 3 {
			t.Fatalf("%d answers:\n%s", n, out)
		}
		return out
	}
	limited.Await(t, "dig to be sent to TCP", func() bool { return strings.Contains(askThrice(limited), "Truncated, retrying in TCP") })
	askThrice(exempt)
	if some, none := limited.metric("udp_replies_limited_total"), exempt.metric("udp_replies_limited_total"); some == 0 || none != 0 {
		t.Errorf("%v replies were limited, and %v on loopback by default", some, none)
	}
}
