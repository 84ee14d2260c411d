package holder

import (
	"context"
	"crypto"
	"crypto/rand"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-tpm/tpm2/transport"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const timeout = 3 * time.Second

// A card is a device that takes its time, and can be made to misbehave.
type card struct {
	signer crypto.Signer
	delay  time.Duration
	faulty bool
	signed []string
}

func (*card) String() string             { return "the card" }
func (*card) find(context.Context) error { return nil }

func (c *card) sign(ctx context.Context, message []byte, hash crypto.Hash) ([]byte, error) {
	select {
	case <-time.After(c.delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if len(message) > 100 {
		return nil, errors.New("too long")
	}
	c.signed = append(c.signed, string(message))
	if c.faulty {
		message = nil
	}
	return crypto.SignMessage(c.signer, rand.Reader, message, hash)
}

func newCard(t *testing.T, algorithm sigzero.Algorithm, room int) (*card, *Queue) {
	t.Helper()
	key := testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, algorithm))
	c := &card{signer: key.Signer()}
	q := NewQueue(&Key{record: key.Public(), device: c}, timeout, room)
	testpeer.NoError(t, q.Check(t.Context()))
	c.signed = nil
	return c, q
}

func (q *Queue) ask(t Ticket, message string) error {
	_, err := crypto.SignMessage(q.For(t).Signer(), rand.Reader, []byte(message), q.key.hash())
	return err
}

func TestUpdatesGoFirstAndStrangersCannotCrowdThemOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, q := newCard(t, sigzero.ED25519, 3)
		c.delay = time.Millisecond
		var all sync.WaitGroup
		for _, r := range []struct {
			message string
			ticket  Ticket
			want    error
		}{
			{"under way", Ticket{Rank: Stranger}, nil},
			{"heavy stranger", Ticket{Rank: Stranger, Weight: 2}, nil},
			{"stranger", Ticket{Rank: Stranger}, nil},
			{"one too many", Ticket{Rank: Stranger}, ErrBusy},
			{"handshake", Ticket{Rank: Handshake}, nil},
			{"query", Ticket{Rank: Verified}, nil},
			{"update 1", Ticket{Rank: Granted}, nil},
			{"update 2", Ticket{Rank: Granted}, nil},
			{"outcome", Ticket{Rank: Outcome}, nil},
		} {
			all.Go(func() {
				if err := q.ask(r.ticket, r.message); !errors.Is(err, r.want) {
					t.Errorf("%s: %v, want %v", r.message, err, r.want)
				}
			})
			synctest.Wait()
		}
		if got, want := q.Stats(), (Stats{Up: true, Waiting: 7, Shed: 1}); got != want {
			t.Errorf("%+v, want %+v", got, want)
		}
		all.Wait()
		want := []string{"under way", "outcome", "update 1", "update 2", "query", "handshake", "heavy stranger", "stranger"}
		if !slices.Equal(c.signed, want) {
			t.Errorf("signed %q, want %q", c.signed, want)
		}
	})
}

func TestOneSourceCannotKeepOthersFromTheHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, q := newCard(t, sigzero.ED25519, 4)
		c.delay = time.Millisecond
		var all sync.WaitGroup
		for _, addr := range append(slices.Repeat([]string{"192.0.2.1"}, 9), "192.0.2.2") {
			all.Go(func() { _ = q.ask(Ticket{From: budget.Source{Addr: netip.MustParseAddr(addr)}}, addr[8:]) })
			synctest.Wait()
		}
		all.Wait()
		if want := []string{"1", "1", "2", "1", "1", "1"}; !slices.Equal(c.signed, want) {
			t.Errorf("signed for %q, want %q", c.signed, want)
		}
	})
}

func TestSlowHolderShedsWhatWaitsTooLongAndStaysUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, q := newCard(t, sigzero.ED25519, 100)
		c.delay = timeout * 2 / 3
		var all sync.WaitGroup
		for range 10 {
			all.Go(func() { _ = q.ask(Ticket{}, "query") })
		}
		all.Wait()
		if got, want := q.Stats(), (Stats{Up: true, Signed: 2, Shed: 8}); got != want {
			t.Errorf("%+v, want %+v", got, want)
		}
		testpeer.NoError(t, q.ask(Ticket{}, "later"))
	})
}

func TestHungHolderCostsOneTimeoutAndComesBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, q := newCard(t, sigzero.ED25519, 100)
		c.delay = time.Hour
		began := time.Now()
		for range 10 {
			fails(t, q.ask(Ticket{}, "query"), "the card: it does not answer in time")
			fails(t, q.Confirm(Ticket{}), "does not answer in time")
		}
		if took := time.Since(began); took != timeout {
			t.Errorf("that took %v", took)
		}
		fails(t, q.Check(t.Context()), "does not answer in time") // Though find would succeed.
		c.delay = 0
		testpeer.NoError(t, q.Check(t.Context()))
		testpeer.NoError(t, q.ask(Ticket{}, "query"))
	})
}

func TestOneRefusedMessageDoesNotStopSigning(t *testing.T) {
	_, q := newCard(t, sigzero.ED25519, 1)
	fails(t, q.ask(Ticket{}, string(make([]byte, 101))), "too long")
	testpeer.NoError(t, q.ask(Ticket{}, "short"))
}

func TestWrongSignatureIsNeverReturned(t *testing.T) {
	testpeer.Each(t, []sigzero.Algorithm{sigzero.ED25519, sigzero.ECDSAP256SHA256, sigzero.RSASHA256}, func(t *testing.T, a sigzero.Algorithm) {
		c, q := newCard(t, a, 1)
		c.faulty = true
		fails(t, q.ask(Ticket{}, "query"), "wrong signature")
		fails(t, q.Down(), "wrong signature")
	})
}

// A brokenTPM is a TPM whose first session panics, as the library might on a strange reply.
type brokenTPM struct {
	*tpmKey
	once sync.Once
}

func (c *brokenTPM) sign(ctx context.Context, message []byte, hash crypto.Hash) ([]byte, error) {
	c.once.Do(func() { _ = c.session(ctx, func(transport.TPM) error { panic("a bug") }) })
	return c.tpmKey.sign(ctx, message, hash)
}

func TestAPanicFailsOneSignature(t *testing.T) {
	t.Parallel()
	_, held := holderKind{"swtpm", sigzero.ECDSAP256SHA256}.read(t)
	key := held.Signer().(*Key)
	q := NewQueue(key, time.Minute, 1)
	testpeer.NoError(t, q.Check(t.Context()))
	key.device = &brokenTPM{tpmKey: key.device.(*tpmKey)}
	var reported []error
	q.SetGuard(func(err error) { reported = append(reported, err) })

	fails(t, q.ask(Ticket{}, "first"), "a bug")
	testpeer.NoError(t, q.ask(Ticket{}, "second"))
	if got, want := q.Stats(), (Stats{Up: true, Signed: 1, Failed: 1}); got != want || len(reported) != 1 {
		t.Errorf("got %+v and the reports %v, want %+v and one", got, reported, want)
	}
}
