package resolverclient

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// trusting knows no authority, and the peer's key for as long as trusted is set.
func trusting(p *peer) (config Config, trusted *atomic.Bool) {
	trusted = new(atomic.Bool)
	trusted.Store(true)
	return Config{Roots: x509.NewCertPool, TrustKey: func(_ context.Context, key crypto.PublicKey) bool {
		return trusted.Load() && p.config.Certificates[0].Leaf.PublicKey.(*ecdsa.PublicKey).Equal(key)
	}}, trusted
}

func TestWhoVouchesForAPeer(t *testing.T) { testpeer.Each(t, []string{"tls", "quic"}, whoVouches) }

func whoVouches(t *testing.T, transport string) {
	p, web := newPeer(t, transport, answer), newPeer(t, "https", answer)
	byKey, _ := trusting(p)
	webByKey, _ := trusting(web)
	for name, c := range map[string]struct {
		config           Config
		peer             *peer
		keyed, certified bool
		failure          string
	}{
		"a name":             {config: Config{ServerName: "dns.test"}, peer: p, certified: true},
		"another name":       {config: Config{ServerName: "other.test"}, peer: p, failure: "not other.test"},
		"another name, HTTP": {config: Config{ServerName: "other.test"}, peer: web, failure: "not other.test"},
		"its key":            {config: byKey, peer: p, keyed: true},
		"another key":        {config: webByKey, peer: p, failure: "no trusted KEY"},
		"another key, a CA":  {config: Config{TrustKey: webByKey.TrustKey}, peer: p, certified: true},
		"its key, HTTP":      {config: webByKey, peer: web, failure: "unknown authority"},
		"nobody":             {config: Config{Roots: x509.NewCertPool, AcceptAnyKey: true}, peer: p},
		"nobody, HTTP":       {config: Config{Roots: x509.NewCertPool, AcceptAnyKey: true}, peer: web, failure: "unknown authority"},
	} {
		switch e := <-begin(newClient(t, c.config, c.peer), query("a.test")); {
		case c.failure != "":
			if !errors.Is(e.err, ErrNotSent) || !strings.Contains(e.err.Error(), c.failure) {
				t.Errorf("%s: %v", name, e.err)
			}
		case e.err != nil:
			t.Errorf("%s: %v", name, e.err)
		case e.reply.Keyed != c.keyed || e.reply.Certified != c.certified || e.reply.PeerKey == nil:
			t.Errorf("%s: %+v", name, *e.reply.Channel)
		}
	}
}

func TestWithdrawnKeyEndsItsConnections(t *testing.T) {
	testpeer.Each(t, []string{"tls", "quic"}, withdrawKey)
}

func withdrawKey(t *testing.T, transport string) {
	p := newPeer(t, transport, silence)
	config, trusted := trusting(p)
	c := newClient(t, config, p)
	waiting := begin(c, update())
	transfer := testpeer.Must(c.Transfer(t.Context(), Query{Message: testpeer.Query("zone.test", dns.TypeAXFR)}))
	defer transfer.Close()
	p.await(t, 2)
	trusted.Store(false) // Nobody calls Recheck.
	if e := <-waiting; !errors.Is(e.err, errWithdrawn) || errors.Is(e.err, ErrNotSent) {
		t.Errorf("an update: %v", e.err)
	}
	if _, err := transfer.Next(); !errors.Is(err, errWithdrawn) {
		t.Errorf("a transfer: %v", err)
	}
}

func TestRecheckEndsWhatAnOldAuthorityVouchedFor(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "https/1.1", "quic"}, func(t *testing.T, transport string) {
		p := newPeer(t, transport, answer)
		var roots atomic.Pointer[x509.CertPool]
		roots.Store(p.ca.Pool)
		c := newClient(t, Config{Roots: roots.Load}, p)
		ask(t, c, query("a.test"))
		c.Recheck()
		if len(c.openSessions()) == 0 {
			t.Error("a connection that is still trusted was closed")
		}
		roots.Store(x509.NewCertPool())
		c.Recheck()
		if e := <-begin(c, query("a.test")); e.err == nil {
			t.Error("it still answers")
		}
	})
}

func TestRecheckDuringAHandshake(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "tls", answer)
	var c *Client
	var asked atomic.Bool
	c = newClient(t, Config{Roots: x509.NewCertPool, TrustKey: func(context.Context, crypto.PublicKey) bool {
		first := !asked.Swap(true)
		if first {
			c.Recheck() // The key is withdrawn just as it is found to be trusted.
		}
		return first
	}}, p)
	if e := <-begin(c, update()); !errors.Is(e.err, ErrNotSent) || len(p.requests()) > 0 {
		t.Errorf("%v; the peer got %d", e.err, len(p.requests()))
	}
}
