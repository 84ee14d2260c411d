// Package demo runs a sidecar and a gateway, both the real proxy, in front of a small
// zone on loopback, and shows what each does with a request.
package demo

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	origin      = "example.test."
	laptopName  = "laptop." + origin
	sidecarName = "sidecar." + origin
	gatewayName = "gateway." + origin

	anyPort       = "127.0.0.1:0"
	sidecarPolicy = "grant " + laptopName + " self . A AAAA TXT; grant 127.0.0.0/8 subdomain apps." + origin + ";"
	gatewayPolicy = "grant " + sidecarName + " zonesub A AAAA TXT; register 127.0.0.0/8 " + origin + ";"
)

// A demo is the three servers and their keys.
type demo struct {
	out      io.Writer
	dir      string
	narrator *narrator
	closers  []func()
	proxies  []*sig0proxy.Server
	// expired is signalled when the gateway has removed records whose lease has ended.
	expired chan struct{}

	laptop, sidecar, gateway keyPair
	lamp, rival              device
	zoneAt, gatewayAt        netip.AddrPort
	sidecarAt                netip.AddrPort
}

type keyPair struct {
	*sigzero.PrivateKey
	privatePath, publicPath string
}

// Run gives the tour and then, unless once is set, serves until ctx ends.
func Run(ctx context.Context, out io.Writer, once bool) error {
	dir, err := os.MkdirTemp("", "sig0proxy-demo-")
	if err != nil {
		return err
	}
	s := &demo{out: out, dir: dir, narrator: &narrator{out: out}, expired: make(chan struct{}, 1)}
	defer s.close()
	if err := s.start(); err != nil {
		return err
	}
	if err := s.tour(ctx); err != nil || once {
		return err
	}
	s.printExamples()
	s.narrator.goLive()
	<-ctx.Done()
	return nil
}

func (s *demo) close() {
	for _, stop := range slices.Backward(s.closers) {
		stop()
	}
	_ = os.RemoveAll(s.dir) // The keys in it are good for nothing else.
}

func (s *demo) start() (err error) {
	for name, pair := range map[string]*keyPair{laptopName: &s.laptop, sidecarName: &s.sidecar, gatewayName: &s.gateway} {
		if *pair, err = s.newKeyPair(name); err != nil {
			return err
		}
	}
	if s.lamp, err = newDevice("a lamp", honestAddress); err != nil {
		return err
	}
	if s.rival, err = newDevice("another device", forgedAddress); err != nil {
		return err
	}
	tsigPath := filepath.Join(s.dir, "tsig.key")
	secret := base64.StdEncoding.EncodeToString([]byte(rand.Text()))
	if err := os.WriteFile(tsigPath, []byte("hmac-sha256:gateway-key:"+secret+"\n"), 0o600); err != nil {
		return err
	}
	if s.zoneAt, err = s.startZone(tsigPath); err != nil {
		return err
	}
	s.gatewayAt, err = s.startProxy(gatewayHop, map[string]string{
		"UPSTREAM": s.zoneAt.String(), "UPSTREAM_TSIG_KEY": tsigPath,
		"HOST_KEY": s.gateway.privatePath, "KEY_ZONES": origin, "POLICY": gatewayPolicy,
		"STATE_DIR": s.dir, "LEASE_MIN": "1s",
	})
	if err != nil {
		return err
	}
	s.sidecarAt, err = s.startProxy(sidecarHop, map[string]string{
		"UPSTREAM": s.gatewayAt.String(), "UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_SIGNER": gatewayName,
		"HOST_KEY": s.sidecar.privatePath, "TRUSTED_KEYS": s.laptop.publicPath + "," + s.gateway.publicPath, "POLICY": sidecarPolicy,
	})
	return err
}

func (s *demo) newKeyPair(name string) (keyPair, error) {
	key, err := sigzero.GenerateKey(name, sigzero.FlagsHost, sigzero.ED25519)
	if err != nil {
		return keyPair{}, err
	}
	path, err := keyfile.WriteKeyPair(s.dir, key)
	return keyPair{key, path, strings.TrimSuffix(path, ".private") + ".key"}, err
}

func (s *demo) startZone(tsigPath string) (netip.AddrPort, error) {
	key, err := keyfile.ReadTSIGKey(tsigPath)
	if err != nil {
		return netip.AddrPort{}, err
	}
	z, err := newZone(key, func(text string) { s.narrator.say(zoneHop, text) },
		"www A 192.0.2.80", s.sidecar.Public().String(), s.gateway.Public().String())
	if err != nil {
		return netip.AddrPort{}, err
	}
	group, err := listener.Listen(listener.Config{
		Endpoints: []listener.Endpoint{{Addr: netip.MustParseAddrPort(anyPort)}},
		Handler:   z, MaxConnections: 64, IdleTimeout: 10 * time.Second,
	})
	if err != nil {
		return netip.AddrPort{}, err
	}
	s.closers = append(s.closers, group.Wait, group.Close)
	return group.Endpoints()[0].Addr, nil
}

func (s *demo) startProxy(h hop, settings map[string]string) (netip.AddrPort, error) {
	settings["LISTEN"], settings["HEALTH_INTERVAL"] = anyPort, "0" // Probes would clutter the output.
	settings["LOG_LEVEL"], settings["LOG_FORMAT"] = "debug", "json"
	proxy, err := sig0proxy.Start(sig0proxy.Config{Settings: settings, Log: logReader{s.narrator, h, s.expired}, Version: "demo"})
	if err != nil {
		return netip.AddrPort{}, err
	}
	s.closers, s.proxies = append(s.closers, proxy.Close), append(s.proxies, proxy)
	return proxy.Addrs()[0], nil
}

func (s *demo) printExamples() {
	fmt.Fprintf(s.out, `The demo stays up until Ctrl-C, and shows each request. Try these in another terminal.

A plain query:
  dig @127.0.0.1 -p %[1]d www.example.test

An update signed with SIG(0):
  printf 'server 127.0.0.1 %[1]d\nzone example.test\nupdate add laptop.example.test 60 TXT hello\nsend\n' | nsupdate -k %[2]s

An unsigned update from this machine, which the sidecar signs:
  printf 'server 127.0.0.1 %[1]d\nzone example.test\nupdate add web.apps.example.test 60 A 192.0.2.8\nsend\n' | nsupdate

What they have changed:
  dig @127.0.0.1 -p %[1]d +short laptop.example.test TXT web.apps.example.test A

`, s.sidecarAt.Port(), s.laptop.privatePath)
}
