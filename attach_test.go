package sig0proxy_test

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAPanicInTakesEndsOneRequest(t *testing.T) {
	for name, enter := range entrances(t) {
		if !strings.HasPrefix(name, "miekg") {
			continue
		}
		t.Run(name, func(t *testing.T) {
			var log strings.Builder
			upstream := testpeer.Serve(t, func([]byte, bool) [][]byte { return nil })
			s, err := sig0proxy.Start(sig0proxy.Config{Settings: settings{"UPSTREAM": upstream.String()}, Log: &log})
			check(t, err)
			t.Cleanup(s.Close)
			conn := enter(t, s)
			noQuestion := make([]byte, wire.HeaderSize) // The takes of attach reads the first question.
			if got := testpeer.Status(exchange(t, conn, noQuestion)); got != "SERVFAIL" {
				t.Errorf("it gets %s", got)
			}
			if next := testpeer.Unpack(exchange(t, conn, testpeer.Query("other.test.", dns.TypeTXT))); len(next.Answer) != 1 {
				t.Errorf("the next request gets %v", next)
			}
			s.Close()
			testpeer.Contains(t, log.String(), "recovered from a panic", "index out of range")
		})
	}
}
