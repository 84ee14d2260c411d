package names

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const updateTimeout = 10 * time.Second

// A simulated site is two replicas on one ledger, before a [server]. It belongs in a synctest bubble.
type simulated struct {
	testing.TB
	*server
	policy   *policy.Policy
	source   netip.Addr
	store    atomic.Pointer[ledger.Ledger]
	replicas [2]*replica
	turn     atomic.Int64

	// delay is how long an update takes to reach the server, so that changes overlap.
	delay, clockError atomic.Int64
	silent, struck    atomic.Bool
	fault             atomic.Pointer[fault]
	// interfere, if set, sees each query before the server does, and may fail it.
	interfere func(wire.Name, uint16) error
	// stalled has updates wait for ever, though queries are answered.
	stalled atomic.Bool

	mu       sync.Mutex
	expiries []auditlog.Expiry
}

// A fault befalls the next update that changes anything.
type fault struct{ applied, fatal bool }

// A replica is a process that can die at the worst moment: with its update on the way.
type replica struct {
	*simulated
	*names.Registrar
	dead atomic.Bool
}

func simulate(t *testing.T, l layout, test func(*simulated)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newSimulated(t, l)) })
}

func (l layout) options() names.Options {
	return names.Options{
		Leases: true, LeaseMin: time.Second, LeaseMax: 2 * time.Hour, KeyLeaseMax: 336 * time.Hour, ClaimLease: l.claimLease,
		MaxNames: cmp.Or(l.maxNames, 200_000), MaxNamesPerSource: cmp.Or(l.perSource, 10_000), MaxNamesPerKey: cmp.Or(l.perKey, 100),
		MaxRecordsPerType: l.perRRset,
	}
}

func newSimulated(t testing.TB, l layout) *simulated {
	s := &simulated{TB: t, server: newServer(l), policy: testpeer.Must(policy.Parse("POLICY", cmp.Or(l.rules, rules))), source: netip.MustParseAddr("127.0.0.1")}
	s.delay.Store(int64(20 * time.Millisecond))
	s.loseStore()
	for i := range s.replicas {
		s.replicas[i] = s.start(l.options())
	}
	return s
}

// start runs one more replica, until the test ends.
func (s *simulated) start(options names.Options) *replica {
	r := &replica{simulated: s}
	options.Ledger, options.WallClock = r, func() time.Time { return time.Now().Add(time.Duration(s.clockError.Load())) }
	r.Registrar = names.New(options, updateTimeout)
	var expiring sync.WaitGroup
	expiring.Go(func() {
		r.Expire(s.Context(), names.Site{Upstream: r.upstream, OffersName: s.policy.OffersName, Report: s.noteExpiry})
	})
	s.Cleanup(expiring.Wait)
	return r
}

func (s *simulated) noteExpiry(e auditlog.Expiry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expiries = append(s.expiries, e)
}

func (s *simulated) reports(match func(auditlog.Expiry) bool) []auditlog.Expiry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.expiries), func(e auditlog.Expiry) bool { return !match(e) })
}

func (s *simulated) ledger() ledger.Ledger { return *s.store.Load() }

var errDead = errors.New("the process is dead")

func (r *replica) Save(ctx context.Context, entries []ledger.Entry, limits ledger.Limits) error {
	if r.dead.Load() {
		return errDead
	}
	return r.ledger().Save(ctx, entries, limits)
}

func (r *replica) Load(ctx context.Context, names []string) ([]ledger.Entry, error) {
	return r.ledger().Load(ctx, names)
}

func (r *replica) Due(ctx context.Context, from, by time.Time) iter.Seq2[ledger.Entry, error] {
	return r.ledger().Due(ctx, from, by)
}

func (r *replica) Entries(ctx context.Context) iter.Seq2[ledger.Entry, error] {
	return r.ledger().Entries(ctx)
}

func (r *replica) Scan(ctx context.Context) iter.Seq2[ledger.Entry, error] {
	return r.ledger().Scan(ctx)
}

func (r *replica) Count(ctx context.Context) (entries, total int, err error) {
	return r.ledger().Count(ctx)
}

func (r *replica) upstream(zone wire.Name) names.Upstream {
	// reach waits for a silent server as long as the proxy would.
	reach := func(ctx context.Context) error {
		if !zone.Within(farZone) || !r.silent.Load() {
			return nil
		}
		<-ctx.Done()
		return refusal.OutcomeUnknown.Because(ctx.Err())
	}
	return names.Upstream{
		Ask: func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			err := reach(ctx)
			if err == nil && r.interfere != nil {
				err = r.interfere(name, qtype)
			}
			if err != nil {
				return nil, err
			}
			return r.ask(ctx, name, qtype)
		},
		Send: func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
			if err := reach(ctx); err != nil {
				return nil, err
			}
			if r.stalled.Load() {
				<-ctx.Done()
				return nil, refusal.OutcomeUnknown.Because(ctx.Err())
			}
			return r.forward(grant.Message())
		},
		Transfer: func(_ context.Context, grant *permit.Grant, show func(*wire.Message) error) error {
			b := wire.NewBuilder(wire.FlagQR, string(grant.Message().QName()), dns.TypeAXFR, dns.ClassINET)
			b.Add(wire.Answer, r.transfer(grant.Message().QName())...)
			return show(testpeer.Scan(testpeer.Must(b.Bytes())))
		},
	}
}

func (r *replica) forward(m *wire.Message) (*wire.Message, error) {
	time.Sleep(time.Duration(r.delay.Load()))
	var f *fault
	if wire.Count(m.Bytes, wire.Update) > 0 {
		f = r.fault.Swap(nil)
	}
	switch {
	case r.dead.Load():
	case f == nil:
		return testpeer.Scan(m.Reply(nil, r.update(m), 0, wire.ExtendedError{})), nil
	default:
		r.struck.Store(true)
		if r.dead.Store(f.fatal); f.applied {
			r.update(m)
		}
	}
	return nil, refusal.OutcomeUnknown.Because(errDead)
}

// admit takes an update through the stages before the registrar, as the proxy does.
func (r *replica) admit(update []byte) (req names.Request, err error) {
	in := new(auth.Request)
	if err := in.Read(update, &sigzero.Verifier{Type: wire.TypeSIGZERO}, time.Now()); err != nil {
		return req, err
	}
	req = names.Request{
		Message: in.Message(), Source: r.source, Proven: true, Upstream: r.upstream(in.Message().QName()),
		Reserves: func(wire.Name) bool { return false },
	}
	match := permit.MatchOf(in, r.source, r.policy)
	var candidates []auth.Sender
	for _, c := range trusted {
		candidates = append(candidates, auth.Sender{Key: c.Key.Public()})
	}
	if e := match.Enrolment; e != nil {
		if candidates, err = r.Identify(r.Context(), in, e, req.Upstream.Ask, func() bool { return true }); err != nil {
			return req, err
		}
	}
	if err := in.Verify(candidates, match.Enrolment); err != nil {
		return req, err
	}
	if senders := in.Senders(); len(senders) > 0 { // Otherwise the key is unknown, and the policy refuses it.
		req.Key = senders[0].Key
	}
	ctx, cancel := context.WithTimeout(r.Context(), updateTimeout)
	defer cancel()
	req.Ruling, err = permit.Decide(ctx, permit.Case{
		Request: in, Match: match, Source: r.source, Proven: true, Policy: r.policy, SIGZEROType: wire.TypeSIGZERO, Ask: req.Upstream.Ask,
	})
	return req, err
}

func (r *replica) apply(update []byte) (names.Result, error) {
	req, err := r.admit(update)
	if err != nil {
		return names.Result{}, err
	}
	return r.Apply(r.Context(), req)
}

func (s *simulated) send(update []byte) outcome {
	result, err := s.replicas[s.turn.Add(1)%2].apply(update)
	if err == nil {
		return outcome{rcode: result.Reply.Rcode()}
	}
	why, _ := refusal.Of(err)
	return outcome{rcode: wire.Rcode(why.Reply(nil, testpeer.Scan(update), true)), why: why.Error() + ": " + err.Error(), open: why == refusal.OutcomeUnknown}
}

func (s *simulated) operate(zone wire.Name, changes ...wire.RR) {
	s.update(testpeer.Scan(update(zone, changes)))
}

func (s *simulated) admin() control.Admin {
	return control.Direct{Ledger: s.ledger(), Wait: time.Minute}
}

func (s *simulated) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (s *simulated) loseReply()      { s.fault.Store(&fault{applied: s.turn.Load()%3 > 0}) }
func (s *simulated) kill()           { s.fault.Store(&fault{applied: s.turn.Load()%3 > 0, fatal: true}) }
func (s *simulated) loseStore()      { s.store.Store(new(ledger.InMemory())) }
func (s *simulated) silence(on bool) { s.silent.Store(on) }

func (s *simulated) stepClock(by time.Duration) {
	s.clockError.Store(int64(by))
	time.AfterFunc(2500*time.Millisecond, func() { s.clockError.Store(0) })
}

func (s *simulated) mend() bool {
	s.fault.Store(nil)
	wasDead := false
	for _, r := range s.replicas {
		wasDead = r.dead.Swap(false) || wasDead
	}
	return s.struck.Swap(false) || wasDead
}
