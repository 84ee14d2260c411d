package resolverclient

import (
	"context"
	"errors"
	"os"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func axfr() Query { return Query{Message: testpeer.Query("zone.test", dns.TypeAXFR)} }

func withoutQuestion(request []byte) []byte {
	header := testpeer.Reply(request, dns.RcodeSuccess)[:wire.HeaderSize]
	wire.SetCount(header, wire.Question, 0)
	return header
}

func TestTransfer(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp", "tls", "quic"}, func(t *testing.T, transport string) {
		p := newPeer(t, transport, func(p packet) {
			answer(p)
			p.send(withoutQuestion(p.msg))
			p.hangUp()
		})
		c := newClient(t, Config{}, downPeer(t, transport, nil), newPeer(t, "https", answer), p)
		transfer := testpeer.Must(c.Transfer(t.Context(), axfr()))
		defer transfer.Close()
		for range 2 {
			expectFrom(t, testpeer.Must(transfer.Next()), p)
		}
		if _, err := transfer.Next(); !errors.Is(err, errHungUp) {
			t.Error(err)
		}
	})
}

func TestTransferFailures(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]func(packet){
		"another ID":        func(p packet) { p.send(testpeer.WithID(testpeer.Answer(p.msg), wire.ID(p.msg)+1)) },
		"another zone":      func(p packet) { p.send(testpeer.WithID(testpeer.Answer(query("b.test").Message), wire.ID(p.msg))) },
		"no first question": func(p packet) { p.send(withoutQuestion(p.msg)) },
		"no header":         func(p packet) { p.send(nil) },
	} {
		transfer := testpeer.Must(newClient(t, Config{}, newPeer(t, "tcp", script)).Transfer(t.Context(), axfr()))
		if _, err := transfer.Next(); !errors.Is(err, errStray) {
			t.Errorf("%s: %v", name, err)
		}
		transfer.Close()
	}
	if _, err := newClient(t, Config{}, downPeer(t, "tcp", nil)).Transfer(t.Context(), axfr()); !errors.Is(err, ErrNotSent) {
		t.Errorf("with no upstream: %v", err)
	}
}

func TestTransferGivesUp(t *testing.T) {
	t.Parallel()
	c := newClient(t, Config{Timeout: firstRetry}, newPeer(t, "tcp", silence))
	ctx, cancel := context.WithCancel(t.Context())
	transfer := testpeer.Must(c.Transfer(ctx, axfr()))
	defer transfer.Close()
	if _, err := transfer.Next(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("after its timeout: %v", err)
	}
	cancel()
	if _, err := transfer.Next(); !errors.Is(err, context.Canceled) {
		t.Errorf("after its context: %v", err)
	}
}
