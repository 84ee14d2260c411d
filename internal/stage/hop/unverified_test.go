package hop

import (
	"errors"
	"maps"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

func TestAReplyThatCannotBeVerifiedIsCountedByItsCause(t *testing.T) {
	ours := testpeer.NewCredential("proxy.test", wire.TSIG)
	bind := func(key testpeer.TSIGKey) func(*testing.T) netip.AddrPort {
		return func(t *testing.T) netip.AddrPort {
			return testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "test"}}, Keys: []testpeer.TSIGKey{key}}).Addr
		}
	}
	mock := func(script testpeer.Script) func(*testing.T) netip.AddrPort {
		return func(t *testing.T) netip.AddrPort { return testpeer.NewMock(t, script).Addr }
	}
	unsigned := func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) }
	key := testpeer.Must(keyfile.ReadTSIGKey(ours.TSIG.File(t)))
	badTime := func(p *testpeer.Packet) {
		later := time.Now().Add(10 * time.Minute)
		request, session := testpeer.Must(tsig.Parse(testpeer.Scan(p.Bytes))), tsig.NewSession(key, 0)
		if errors.Is(session.Verify(&request, later), tsig.ErrBadTime) {
			p.Send(testpeer.Must(session.SignError(testpeer.Reply(p.Bytes, dns.RcodeNotAuth), &request, dns.RcodeBadTime, later)))
		}
	}
	for name, c := range map[string]struct {
		upstream   func(*testing.T) netip.AddrPort
		cause, log string
	}{
		"wrong secret": {bind(testpeer.NewTSIGKey(ours.Name, "hmac-sha256")), "signature", "same secret"},
		"unknown name": {bind(testpeer.NewTSIGKey("other.test.", "hmac-sha256")), "key", "same name and algorithm"},
		"clock":        {mock(ours.Skewed(10 * time.Minute).Answers), "clock", "set the clocks"},
		"BADTIME":      {mock(badTime), "clock", "differs from ours by 10m"},
		"unsigned":     {mock(unsigned), "other", "no TSIG"},
		"a forgery, and then the reply": {upstream: mock(func(p *testpeer.Packet) {
			unsigned(p)
			ours.Answers(p)
		})},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address := testpeer.Must(resolverclient.ParseAddress(c.upstream(t).String()))
			client := testpeer.Must(resolverclient.New(resolverclient.Config{Upstreams: []resolverclient.Address{address}, Timeout: time.Minute}))
			defer client.Close()
			target := targetBy(&route.Route{Client: client, Sign: wire.TSIG, TSIG: key})

			_, err := Ask(t.Context(), target, wire.MustName("test"), dns.TypeSOA)
			want := map[string]uint64{"key": 0, "signature": 0, "clock": 0, "other": 0}
			if c.cause == "" {
				testpeer.NoError(t, err)
			} else {
				want[c.cause] = 1
				if why, _ := refusal.Of(err); why != refusal.BadReply || errors.Is(err, resolverclient.ErrNotSent) {
					t.Fatalf("got %s: %v", why.Label(), err)
				}
				testpeer.Contains(t, err.Error(), c.log)
			}
			if got := target.Unverified(); !maps.Equal(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
		})
	}
}
