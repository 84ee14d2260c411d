package proxy_test

import (
	"context"
	"crypto"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A fuse panics as often as it has been set to.
type fuse struct{ left, reported atomic.Int64 }

func (f *fuse) touch() {
	if f.left.Add(-1) >= 0 {
		panic("the fuse has blown")
	}
}

func (f *fuse) guard(o *proxy.Options) {
	o.Parts.OnPanic = func(err error) {
		if _, ok := errors.AsType[*panics.Error](err); ok {
			f.reported.Add(1)
		}
	}
}

// check wants so many panics to have been reported, and nothing to be left in flight.
func (f *fuse) check(t *testing.T, r *rig, want int64) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	defer cancel()
	testpeer.NoError(t, r.Drain(ctx))
	if got := f.reported.Load(); got != want {
		t.Errorf("%d panics were reported, want %d", got, want)
	}
}

type fusedSigner struct {
	crypto.Signer
	*fuse
}

func (s fusedSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	s.touch()
	return s.Signer.Sign(random, digest, opts)
}

func (f *fuse) inHostKey(r *rig) {
	rules := *r.rules
	rules.HostKey = testpeer.Must(sigzero.NewPrivateKey(rules.HostKey.Public(), fusedSigner{rules.HostKey.Signer(), f}))
	r.SetRules(&rules)
}

func (r *rig) expectRefusals(t *testing.T, reason string, want uint64) {
	t.Helper()
	if got := r.Stats().Refusals[reason]; got != want {
		t.Errorf("%d refusals are %s, want %d: %v", got, reason, want, r.Stats().Refusals)
	}
}

func TestPanicOnTheListenersGoroutine(t *testing.T) {
	var f fuse
	r := newRig(t, nil, f.guard)
	broken := *r.rules
	broken.Routes = nil
	r.SetRules(&broken)
	for _, request := range [][]byte{query(), alice.Sign(query()), alice.Sign(update())} {
		if reply := r.expect(t, overUDP, request, "SERVFAIL"); !wire.Answers(reply, request) {
			t.Error("the SERVFAIL does not answer its request")
		}
	}
	r.SetRules(r.rules)
	r.expect(t, overUDP, query(), "NOERROR")
	f.check(t, r, 3)
	r.expectRefusals(t, "internal_error", 3)
}

// There are more panics than the pool has workers, and than there are places for transfers.
func TestPanicOnThePool(t *testing.T) {
	for name, c := range map[string]struct {
		request []byte
		// signings counts the reply's, and those of the SERVFAILs that take its place.
		signings int64
	}{"query": {query(), 2}, "transfer": {testpeer.Query(zone, dns.TypeAXFR), 3}} {
		t.Run(name, func(t *testing.T) {
			var f fuse
			r := newRig(t, nil, f.guard)
			f.inHostKey(r)
			f.left.Store(1 << 30)
			for range 40 {
				r.expect(t, overTCP, alice.Sign(c.request), "SERVFAIL")
			}
			r.expectRefusals(t, "internal_error", 40)
			f.left.Store(0)
			r.expect(t, overTCP, alice.Sign(query()), "NOERROR")
			f.check(t, r, 40*c.signings)
		})
	}
}

func TestUpdateThatPanicsBeforeItLeavesCanBeSentAgain(t *testing.T) {
	var f fuse
	r := newRig(t, testpeer.Settings{"UPSTREAM_SIGN": "sig0", "UPSTREAM_TSIG_KEY": ""}, f.guard)
	held, request := r.hold(), alice.Sign(update())
	f.inHostKey(r)
	f.left.Store(1)
	r.expect(t, overTCP, request, "SERVFAIL")
	r.expectRefusals(t, "internal_error", 1)
	again := r.start(overTCP, request)
	select {
	case <-held:
	case <-again.done:
		t.Fatalf("the second copy never left: %v", r.Stats().Refusals)
	}
	r.stop()
	f.check(t, r, 1)
}

func TestUpdateThatPanicsAfterItLeftIsNotSentAgain(t *testing.T) {
	for where, c := range map[string]struct {
		light func(*fuse, *rig)
		tune  func(*proxy.Options)
		// again is what its copy gets: the outcome, if that was known when the mark was finished.
		again string
	}{
		"in signing its reply": {func(f *fuse, r *rig) { f.inHostKey(r) }, func(*proxy.Options) {}, "NOERROR"},
		"in forgetting KEYs":   {func(*fuse, *rig) {}, func(o *proxy.Options) { o.KeyCache = new(keycache.Cache) }, "SERVFAIL"},
	} {
		t.Run(where, func(t *testing.T) {
			var f fuse
			r := newRig(t, nil, f.guard, c.tune)
			c.light(&f, r)
			f.left.Store(1)
			request := alice.Sign(testpeer.WithEDNS(testpeer.Update(zone, "delete www"), 1232))
			reply := r.expect(t, overTCP, request, "SERVFAIL")
			testpeer.NoError(t, gateway.In(wire.SIGZERO).CheckReply(request, reply))
			testpeer.Contains(t, testpeer.Why(reply), "may or may not")
			r.expect(t, overTCP, request, c.again)
			sent := slices.DeleteFunc(r.upstream.Requests(), func(p testpeer.Packet) bool { return wire.Opcode(p.Bytes) != dns.OpcodeUpdate })
			if len(sent) != 1 {
				t.Errorf("it was sent %d times", len(sent))
			}
			r.expect(t, overTCP, alice.Sign(update()), "NOERROR") // Its turn at that name has ended.
			f.check(t, r, 1)
		})
	}
}

func TestQueriesThatShareAFlightOutliveItsPanic(t *testing.T) {
	var f fuse
	settings := testpeer.Settings{"UPSTREAM_SIGN": "sig0", "UPSTREAM_TSIG_KEY": "", "UPSTREAM_SIGN_QUERIES": "true"}
	r := newRig(t, settings, f.guard, func(o *proxy.Options) { o.Answers = testpeer.Must(answercache.New(10)) })
	r.upstream.Follow(testpeer.Credential{}.Answers)
	rules := *r.rules
	var lit sync.WaitGroup
	rules.HostKey = testpeer.Must(sigzero.NewPrivateKey(rules.HostKey.Public(), waitingSigner{fusedSigner{rules.HostKey.Signer(), &f}, &lit}))
	r.SetRules(&rules)
	lit.Add(1)
	first, second := r.start(overTCP, query()), r.start(overTCP, query())
	f.left.Store(1)
	lit.Done()
	first.expect(t, "SERVFAIL")
	second.expect(t, "NOERROR")
	f.check(t, r, 1)
}

type waitingSigner struct {
	crypto.Signer
	until *sync.WaitGroup
}

func (s waitingSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	s.until.Wait()
	return s.Signer.Sign(random, digest, opts)
}

// A fusedClient panics once it has had its reply. Its client would notice a second.
type fusedClient struct{ *client }

func (c fusedClient) Reply(msg []byte) {
	c.client.Reply(msg)
	panic("the fuse has blown")
}

type fusedLog struct{ *fuse }

func (l fusedLog) Write(line []byte) (int, error) {
	l.touch()
	return len(line), nil
}

func TestPanicInTheLogOrTheReplyChangesNoAnswer(t *testing.T) {
	var f fuse
	r := newRig(t, nil, f.guard, func(o *proxy.Options) { o.Log = zerolog.New(fusedLog{&f}) })
	f.left.Store(2)
	for _, request := range [][]byte{query(), alice.Sign(update())} {
		c := &client{source: overUDP, done: make(chan struct{})}
		r.Serve(fusedClient{c}, request)
		c.expect(t, "NOERROR")
	}
	f.check(t, r, 4)
}
