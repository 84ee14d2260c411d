package soak

import (
	"context"
	"encoding/base64"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	podNames = "{serviceaccount}.{namespace}.pods." + zone
	// tokenTimeout outlasts a gateway's wait for the issuer's keys.
	tokenTimeout = 8 * time.Second
	// badTokens is the promise that every token below breaks if it gets through.
	badTokens = "updates taken under a bad token"
)

var workload = testpeer.ServiceAccount("shop", "web")

// tokens last an hour. Each is under one of the issuer's last three keys, of which it publishes two.
type tokens struct{ newest, previous, withdrawn string }

// A platform is an issuer, and the file in which it gives the pod its token. It is safe for concurrent use.
type platform struct {
	issuer *testpeer.Issuer
	file   string

	mu     sync.Mutex
	tokens tokens
}

func newPlatform(t *testing.T) *platform {
	p := &platform{issuer: testpeer.NewIssuer(t)}
	p.file, p.tokens.newest = p.issuer.TokenFile(t, workload), p.issuer.Token(workload)
	p.rotate(t)
	return p
}

// rotate withdraws first. So a gateway that knows the newest key cannot still have the withdrawn one.
func (p *platform) rotate(*testing.T) {
	p.mu.Lock()
	p.issuer.Withdraw()
	p.issuer.Rotate()
	p.tokens = tokens{p.issuer.Token(workload), p.tokens.newest, p.tokens.previous}
	p.mu.Unlock()
	p.renew()
}

func (p *platform) renew() {
	p.mu.Lock()
	defer p.mu.Unlock()
	testpeer.Must(0, os.WriteFile(p.file+".new", []byte(p.issuer.Token(workload)), 0o600))
	testpeer.Must(0, os.Rename(p.file+".new", p.file))
}

func (p *platform) current() tokens {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tokens
}

// podUpdates reach the gateways through a sidecar that has only a token.
func (c *chain) podUpdates() kind {
	k := c.updates("update through the pod", func(*rand.Rand) *client.Client { return newClient(c.pod.addr, client.TCP) })
	update := k.try
	k.try = func(ctx context.Context, rng *rand.Rand) bool {
		if rng.IntN(4) == 0 {
			c.platform.renew()
		}
		return update(ctx, rng)
	}
	return k
}

// sendToken makes an update under a new key, as a client does that has none.
func (c *chain) sendToken(ctx context.Context, cl *client.Client, u update, token string) (rcode int) {
	u = c.ledger.begin(u)
	return c.send(ctx, cl, u, testpeer.NewCredential("token.invalid", wire.SIGZERO).SignWithToken(u.message(), token))
}

func (p *proxy) overTLS() *client.Client {
	cl := newClient(p.tls, client.TLS)
	cl.AnyCertificate, cl.Timeout = true, tokenTimeout
	return cl
}

// tokenUpdates use the two keys that the issuer publishes.
func (c *chain) tokenUpdates() kind {
	const name = "update with a token"
	return kind{name: name, try: func(ctx context.Context, rng *rand.Rand) bool {
		before, p := c.platform.current(), pick(rng, c.gatewayDoor.proxies)
		token := pick(rng, []string{before.previous, before.newest, c.platform.issuer.Token(workload)})
		rcode := c.sendToken(ctx, p.overTLS(), update{kind: name, slot: signedSlot(rng)}, token)
		if rcode == dns.RcodeNotAuth && c.platform.current() == before {
			c.ledger.noteBroken("updates refused under a good token", "at the "+p.name)
		}
		return rcode == dns.RcodeSuccess
	}}
}

// endedTokens are used in time first, so that the gateway remembers them.
func (c *chain) endedTokens() kind {
	const name = "token that has ended"
	return kind{name: name, slow: true, try: func(ctx context.Context, rng *rand.Rand) bool {
		end, cl := time.Now().Add(1500*time.Millisecond).Truncate(time.Second), pick(rng, c.gatewayDoor.proxies).overTLS()
		token := c.platform.issuer.Token(workload.With("exp", end.Unix()))
		taken := c.sendToken(ctx, cl, update{kind: "token about to end", slot: signedSlot(rng)}, token) == dns.RcodeSuccess
		if sleep(ctx, time.Until(end)); time.Now().Before(end) {
			return false
		}
		return c.sendToken(ctx, cl, update{kind: name, slot: signedSlot(rng), forbidden: badTokens}, token) == dns.RcodeNotAuth && taken
	}}
}

// withdrawnTokens are those that tokenUpdates had before the rotation, so the gateway remembers them too.
func (c *chain) withdrawnTokens() kind {
	const name = "token of a withdrawn key"
	return kind{
		name: name, slow: true,
		rests: func() bool { return !c.stormy.Load() || c.platform.current().withdrawn == "" },
		try: func(ctx context.Context, rng *rand.Rand) bool {
			all, cl := c.platform.current(), pick(rng, c.gatewayDoor.proxies).overTLS()
			return c.sendToken(ctx, cl, update{kind: "token of the newest key", slot: signedSlot(rng)}, all.newest) == dns.RcodeSuccess &&
				c.sendToken(ctx, cl, update{kind: name, slot: signedSlot(rng), forbidden: badTokens}, all.withdrawn) == dns.RcodeNotAuth
		},
	}
}

type tokenForgery string

const (
	changedClaims tokenForgery = "token: changed after signing"
	unsignedToken tokenForgery = "token: unsigned"
	otherAudience tokenForgery = "token: for another audience"
	tokenInClear  tokenForgery = "token: in the clear"
)

var tokenForgeries = []tokenForgery{changedClaims, unsignedToken, otherAudience, tokenInClear}

// forgedTokens take turns, so that a short run has each.
func (c *chain) forgedTokens() kind {
	turn := 0
	return kind{name: "forged token", causes: []string{string(tokenForgeries[len(tokenForgeries)-1])}, try: func(ctx context.Context, rng *rand.Rand) bool {
		f, p := tokenForgeries[turn%len(tokenForgeries)], pick(rng, c.gatewayDoor.proxies)
		cl, want := p.overTLS(), dns.RcodeNotAuth
		if f == tokenInClear {
			cl, want = newClient(p.addr, client.TCP), dns.RcodeRefused
		}
		if c.sendToken(ctx, cl, update{kind: string(f), slot: signedSlot(rng), forbidden: badTokens}, f.make(c.platform)) != want {
			return false
		}
		c.tally.add(string(f))
		turn++
		return true
	}}
}

func (f tokenForgery) make(p *platform) string {
	parts := strings.Split(p.current().previous, ".") // Its key needs no fetch.
	switch f {
	case changedClaims:
		parts[1] = strings.Split(p.issuer.Token(testpeer.ServiceAccount("shop", "admin")), ".")[1]
	case unsignedToken:
		parts[0], parts[2] = base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`)), ""
	case otherAudience:
		return p.issuer.Token(workload.With("aud", "elsewhere.test"))
	}
	return strings.Join(parts, ".")
}
