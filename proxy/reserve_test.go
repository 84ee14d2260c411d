package proxy_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A siege is a gateway whose budget earns only when the test says so.
type siege struct {
	*rig
	t       *testing.T
	advance func(time.Duration)
	updates int
}

func newSiege(t *testing.T, rate int) *siege {
	r := newRig(t, nil, func(o *proxy.Options) { o.CryptoRate = rate })
	return &siege{rig: r, t: t, advance: r.StopBudgets()}
}

func swamped(from proxy.Source) proxy.Source {
	from.Swamped = true
	return from
}

func (s *siege) fresh() []byte {
	s.updates++
	return alice.Sign(testpeer.Update(zone, fmt.Sprintf("add www TXT %d", s.updates)))
}

// flood sends a request until it is dropped, and returns how often it was not.
func (s *siege) flood(from proxy.Source, request []byte) (served int) {
	for ; s.start(swamped(from), request).wait(s.t) != nil; served++ {
		if served == 10_000 {
			s.t.Fatal("the flood is never shed")
		}
	}
	return served
}

var stranger = source("203.0.113.1", proxy.UDP)

func TestASignerWhoHasBeenHereIsServedThroughAFlood(t *testing.T) {
	for _, first := range []proxy.Source{overUDP, overTCP} {
		s, forgery := newSiege(t, 400), alice.Forge(update())
		s.expect(t, first, s.fresh(), "NOERROR")
		for range 300 { // More than its first tickets.
			s.advance(25 * time.Millisecond)
			s.flood(stranger, forgery)
			s.expect(t, swamped(overUDP), s.fresh(), "NOERROR")
		}
		s.expect(t, stranger, s.fresh(), "REFUSED TC")
		s.expect(t, overUDP, alice.Sign(query()), "NOERROR TC")
		s.expect(t, overTCP, s.fresh(), "NOERROR")
	}
}

func TestARecordingEarnsNoReserve(t *testing.T) {
	s, thief := newSiege(t, 400), source("198.51.100.1", proxy.UDP)
	applied := s.fresh()
	s.expect(t, overUDP, applied, "NOERROR")
	for _, from := range []proxy.Source{thief, source("198.51.100.1", proxy.TCP)} {
		s.expect(t, from, applied, "NOERROR")
		s.expect(t, from, alice.Sign(query()), "NOERROR")
		s.expect(t, from, bob.Sign(update()), "REFUSED")
	}
	s.flood(stranger, alice.Forge(update()))
	s.expect(t, thief, s.fresh(), "REFUSED TC")
}

func TestForgingASignersAddressSpendsOnlyItsTickets(t *testing.T) {
	s, other, forgery := newSiege(t, 4000), source("198.51.100.1", proxy.UDP), alice.Forge(update())
	applied := s.fresh()
	s.expect(t, overUDP, applied, "NOERROR")
	s.expect(t, other, s.fresh(), "NOERROR")
	s.flood(stranger, forgery)
	if n := s.flood(overUDP, applied); n != 128 {
		t.Errorf("%d replays were verified, want one for each ticket", n)
	}
	s.expect(t, overTCP, s.fresh(), "NOERROR")
	if n := s.flood(overUDP, forgery); n != 1 {
		t.Errorf("%d forgeries were verified, want only the one that forfeits the rest", n)
	}
	s.expect(t, other, s.fresh(), "NOERROR")
}

func TestManyForgedSignersCannotPassTheReserve(t *testing.T) {
	const rate, signers = 400, 20
	s, served := newSiege(t, rate), 0
	nth := func(i int) proxy.Source { return source(fmt.Sprintf("198.51.100.%d", i), proxy.UDP) }
	var applied []byte
	for i := range signers {
		applied = s.fresh()
		s.expect(t, nth(i), applied, "NOERROR")
	}
	s.flood(stranger, alice.Forge(update()))
	for i := range signers {
		served += s.flood(nth(i), applied)
	}
	if want := rate / 8 / 2; served != want { // Half a second of a quarter, at two units each.
		t.Errorf("%d replays were verified, want %d", served, want)
	}
	s.expect(t, overTCP, s.fresh(), "NOERROR")
}
