package proxy_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

func TestPassedUpdatesHoldUpNoGrantedOne(t *testing.T) {
	r := newRig(t, testpeer.Settings{"POLICY": "grant alice.example.test zonesub; pass 192.0.2.9/32 .;"})
	r.upstream.Follow(func(p *testpeer.Packet) {
		if !bytes.Contains(p.Bytes, []byte("slow")) {
			gateway.Answers(p)
		}
	})
	const passed = 400
	for i := range passed {
		r.start(source("192.0.2.9", proxy.TCP), testpeer.WithID(testpeer.Update(fmt.Sprintf("slow%d.test", i)), 7))
	}
	testpeer.Eventually(t, "the passed updates to fill their connections", func() bool { return len(r.upstream.Requests()) >= 16 })
	r.expect(t, overTCP, alice.Sign(update()), "NOERROR")
	if sent := len(r.upstream.Requests()); sent > passed {
		t.Errorf("the granted update waited until all %d had left", sent)
	}
}
