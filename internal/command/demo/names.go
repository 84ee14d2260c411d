package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/register"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	lampName = "lamp." + origin
	// expiryTimeout is for a machine that is very busy: the lease is of one second.
	expiryTimeout = time.Minute
)

// A device registers at the gateway, which has never seen its key.
type device struct {
	who     string
	address net.IP
	key     *sigzero.PrivateKey
}

func newDevice(who string, address net.IP) (device, error) {
	key, err := sigzero.GenerateKey(lampName, 0, sigzero.ECDSAP256SHA256)
	return device{who, address, key}, err
}

// register has d ask for the lamp's name.
func (s *demo) register(ctx context.Context, d device, lease time.Duration) error {
	host, err := register.NewHost(lampName)
	if err != nil {
		return err
	}
	address, _ := netip.AddrFromSlice(d.address)
	var outcome strings.Builder
	r := register.Requester{
		Host: host, Addresses: renew.Fixed(address), Key: d.key, Lease: renew.Lease{Records: lease, Key: lease}, TTL: time.Minute,
		Send: register.Through(&client.Client{Server: serverAt(s.gatewayAt), Scheme: sigzero.SIG0}), Out: &outcome, Warnings: io.Discard,
	}
	s.narrator.say(clientHop, fmt.Sprintf("%s asks the gateway for %s, with the key %d", d.who, lampName, d.key.Public().Tag()))
	if err := r.Register(ctx); err != nil {
		return err
	}
	s.narrator.say(resultHop, strings.TrimSpace(outcome.String()))
	return nil
}

func (s *demo) defend(ctx context.Context) error {
	switch err := s.register(ctx, s.rival, time.Hour); {
	case err == nil:
		return errors.New("the answer should be YXDOMAIN")
	case !errors.Is(err, renew.ErrTaken):
		return err
	}
	s.narrator.say(resultHop, "gets YXDOMAIN")
	return nil
}

// expire shortens the lease only here, so that no earlier step races with it.
func (s *demo) expire(ctx context.Context) error {
	if err := s.register(ctx, s.lamp, time.Second); err != nil {
		return err
	}
	select {
	case <-s.expired:
		return nil
	case <-time.After(expiryTimeout):
		return errors.New("the lease should have ended")
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
