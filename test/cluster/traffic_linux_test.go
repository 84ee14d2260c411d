package cluster

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// whileUpdating does work while two hosts, one over UDP and one over TCP, keep changing their
// addresses through the gateway's Service. Each update has to succeed and show in the zone.
func (s *site) whileUpdating(work func()) {
	s.t.Helper()
	gateway := s.service("sig0proxy")
	ctx, stop := context.WithCancel(s.t.Context())
	var hosts sync.WaitGroup
	defer hosts.Wait()
	defer stop()

	for _, network := range []string{"udp", "tcp"} {
		host := testpeer.NewCredential(network+".hosts."+zone, wire.SIG0)
		s.publish(host.Key.Public().String())
		hosts.Go(func() {
			sent := 0
			for address := netip.MustParseAddr("2001:db8::1"); ctx.Err() == nil; address = address.Next() {
				sent++
				if err := s.setAddress(network, gateway, host, address); err != nil {
					s.t.Errorf("%s: update %d over %s: %v", time.Now().Format(time.TimeOnly), sent, network, err)
					return
				}
				time.Sleep(50 * time.Millisecond) // This sets the rate.
			}
			s.t.Logf("%d updates over %s succeeded", sent, network)
			if sent < 10 {
				s.t.Error("those are too few to show anything")
			}
		})
	}
	work()
}

// send repeats a datagram once if it gets no reply, as nsupdate would. When a pod leaves a Service,
// kube-proxy forgets its UDP flows, and a reply that is on its way is then lost.
func (s *site) send(network string, gateway netip.AddrPort, request []byte) ([]byte, error) {
	reply, err := testpeer.Exchange(network, gateway, request)
	if network == "udp" && errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Logf("sending a datagram again: %v", err)
		return testpeer.Exchange(network, gateway, request)
	}
	return reply, err
}

func (s *site) setAddress(network string, gateway netip.AddrPort, host testpeer.Credential, address netip.Addr) error {
	update := testpeer.Update(zone, fmt.Sprintf("delete %s AAAA %s", host.Name, address.Prev()), fmt.Sprintf("add %s 60 AAAA %s", host.Name, address))
	reply, err := s.send(network, gateway, host.Sign(update))
	if err != nil {
		return err
	}
	if status := testpeer.Status(reply); status != "NOERROR" {
		return fmt.Errorf("%s %s", status, testpeer.Why(reply))
	}
	reply, err = testpeer.Exchange("udp", s.primary.Addr, testpeer.Query(host.Name, dns.TypeAAAA))
	if err != nil {
		return err
	}
	if got := testpeer.Unpack(reply).Answer; len(got) != 1 || dns.Field(got[0], 1) != address.String() {
		return fmt.Errorf("the zone has %v, not %s", got, address)
	}
	return nil
}
