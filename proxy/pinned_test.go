package proxy_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Only a query whose signers are all pinned finds its keys on the listener's goroutine.
func TestServeDoesNotWaitForAKeyLookup(t *testing.T) {
	for name, request := range map[string][]byte{
		"one signer":             mallory.Sign(query()),
		"after a pinned signer":  mallory.Sign(alice.Sign(query())),
		"before a pinned signer": alice.Sign(mallory.Sign(query())),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, testpeer.Settings{"KEY_ZONES": zone})
			upstream := r.hold()
			c := r.start(overUDP, request)

			lookup := <-upstream
			r.upstream.Follow(gateway.Answers)
			lookup.Send(gateway.SignReply(testpeer.Reply(lookup.Bytes, dns.RcodeSuccess, mallory.Key.Public().String()), lookup.Bytes))
			c.expect(t, "NOERROR")
		})
	}
}
