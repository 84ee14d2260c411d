//go:build linux

package bench

import (
	"bufio"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A tokenSite is an issuer whose tokens are like Kubernetes' in key and size, and a gateway's way to trust it.
type tokenSite struct {
	issuer *testpeer.Issuer
	holder testpeer.Credential
}

func newTokenSite(b *testing.B) tokenSite {
	b.Helper()
	s := tokenSite{testpeer.NewIssuer(b), testpeer.NewCredential("pinned."+zone, wire.SIG0)}
	s.issuer.RotateTo(testpeer.Must(rsa.GenerateKey(rand.Reader, 2048)), jose.RS256)
	return s
}

func (s tokenSite) token() string {
	return s.issuer.Token(testpeer.ServiceAccount("shop", "web").With("kubernetes.io", strings.Repeat("x", 280)))
}

// settings are those of a gateway that listens for TLS at secure.
func (s tokenSite) settings(b *testing.B, secure netip.AddrPort) testpeer.Settings {
	b.Helper()
	certificate := s.issuer.CA.Issue(b, "127.0.0.1")
	return s.issuer.TrustedBy(testpeer.Settings{
		"LISTEN": fmt.Sprintf("%s,tls://%s", testpeer.FreeAddr(b), secure), "TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile,
	}, "{serviceaccount}.{namespace}.prod.test")
}

func (s tokenSite) dial(from netip.Addr, to netip.AddrPort) *client {
	c := testpeer.Must(dial("tcp", from, to))
	secure := tls.Client(c.Conn, &tls.Config{RootCAs: s.issuer.CA.Pool, ServerName: "127.0.0.1"})
	testpeer.Must(0, secure.Handshake())
	c.Conn, c.stream = secure, bufio.NewReader(secure)
	return c
}

// BenchmarkTokenUpdates compares the gateway's work for an update under a token that it has seen with
// that under a pinned key. Both are signed with Ed25519, and come over TLS.
func BenchmarkTokenUpdates(b *testing.B) {
	pinSelf(b)
	w, site := worldOf(b, testpeer.BIND, true, ""), newTokenSite(b)
	start := func(name string, sign func([]byte) []byte) *subject {
		secure := testpeer.FreeAddr(b)
		connect := func(_ netip.AddrPort, clients int) (conns []asker) {
			for range clients {
				conns = append(conns, site.dial(netip.Addr{}, secure))
			}
			return conns
		}
		return startProxy(b, name, w.settings(b, testpeer.Merged(site.settings(b, secure), testpeer.Trusting(b, site.holder), testpeer.Settings{
			"UPSTREAM_TSIG_KEY": w.tsigFile, "HOST_KEY": keyFile(b, testpeer.NewCredential("gateway."+zone, wire.SIG0).Key),
			"POLICY": "grant *.prod.test zonesub TXT; grant " + site.holder.Name + " zonesub TXT;",
		})), generatorOf(connect, updaters, prepared(updatesPerRound, false, func(n int) exchange { return plain(sign(update(hostName(n % names)))) })))
	}
	token := site.token()
	ours := start("token", func(request []byte) []byte { return site.holder.SignWithToken(request, token) })
	yardstick := start("pinned key", site.holder.Sign)
	measure(b, false, ours, yardstick)
	b.Logf("a token of %d bytes: %.0f µs, and a pinned key: %.0f µs", len(token), median(ours.micros), median(yardstick.micros))
	report(b, "ratio", medianRatio(ours.micros, yardstick.micros))
}

// BenchmarkTokenFlood has strangers send forged tokens over TLS as fast as they are answered. Beside the
// usual honest clients, a workload sends updates under new tokens.
func BenchmarkTokenFlood(b *testing.B) {
	const connections = 64
	for _, sources := range []int{1, 32} {
		b.Run(fmt.Sprint(sources), func(b *testing.B) {
			site, secure := newTokenSite(b), testpeer.FreeAddr(b)
			s := newSiegeWith(b, site.settings(b, secure), "grant *.prod.test zonesub TXT;")
			good, other := site.token(), site.token()
			forged := good[:strings.LastIndexByte(good, '.')] + other[strings.LastIndexByte(other, '.'):]
			forgery, workload := site.holder.SignWithToken(update(zone), forged), site.dial(honestSource, secure)
			defer workload.Close()
			var tried, served int
			row := s.endure(b, fmt.Sprintf("Forged tokens, %d sources", sources), func() float64 {
				var (
					all  sync.WaitGroup
					sent atomic.Int64
				)
				end := time.Now().Add(floodTime)
				for i := range connections {
					all.Go(func() {
						c := site.dial(strangers(sources)[i%sources], secure)
						defer c.Close()
						for ; time.Now().Before(end); sent.Add(1) {
							testpeer.Must(c.ask(forgery, end.Add(time.Minute)))
						}
					})
				}
				for ; time.Now().Before(end); tried++ {
					x := plain(site.holder.SignWithToken(update(hostName(0)), site.token()))
					if reply, err := workload.ask(x.request, time.Now().Add(patience)); err == nil && x.correct(reply) {
						served++
					}
					time.Sleep(time.Second / honestRate)
				}
				all.Wait()
				return float64(sent.Load()) / floodTime.Seconds()
			})
			b.Logf("%sthe workload: %d of %d", row, served, tried)
		})
	}
}
