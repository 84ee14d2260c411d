package testpeer

import (
	"bytes"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Relay stands between two peers, on UDP and TCP, and puts each message through a
// script. The proxy's health probes and their replies pass as they are.
type Relay struct {
	station
	target             netip.AddrPort
	onRequest, onReply swappable
	flows              sync.Map // from a UDP sender's address to its net.Conn to the target
}

// NewRelay starts a relay that passes everything. It stops when the test ends.
func NewRelay(t testing.TB, target netip.AddrPort) *Relay {
	t.Helper()
	r := &Relay{target: target}
	r.OnRequest(Pass)
	r.OnReply(Pass)
	r.open(t, r.relayDatagram, r.relayStream)
	return r
}

// OnRequest replaces the script for messages to the target.
func (r *Relay) OnRequest(script Script) { r.onRequest.set(script) }

// OnReply replaces the script for messages from the target.
func (r *Relay) OnReply(script Script) { r.onReply.set(script) }

func (r *Relay) request(p *Packet) {
	if isProbe(p.Bytes) {
		Pass(p)
		return
	}
	r.record(p)
	r.onRequest.run(p)
}

func (r *Relay) reply(p *Packet) {
	if isProbe(p.Bytes) {
		Pass(p)
		return
	}
	r.onReply.run(p)
}

func (r *Relay) relayStream(client net.Conn) {
	server, err := net.Dial("tcp", r.target.String())
	if err != nil {
		return
	}
	defer server.Close()
	r.use(server, func() {
		defer client.Close()
		r.read(server, client, r.reply)
	})
	r.read(client, server, r.request)
}

// relayDatagram gives each sender a socket of its own, until it falls silent.
func (r *Relay) relayDatagram(msg []byte, back net.Conn) {
	sender := back.RemoteAddr().String()
	flow, ok := r.flows.Load(sender)
	if !ok {
		server, err := net.Dial("udp", r.target.String())
		if err != nil {
			return
		}
		flow = server
		r.flows.Store(sender, server)
		r.use(server, func() {
			defer r.flows.Delete(sender)
			for buf := make([]byte, wire.MaxSize); ; {
				n, err := server.Read(buf)
				if err != nil {
					return
				}
				r.reply(r.packet(buf[:n], back))
			}
		})
	}
	const idle = 15 * time.Second
	server := flow.(net.Conn)
	_ = server.SetReadDeadline(time.Now().Add(idle)) // It fails only if the flow has just ended.
	r.request(r.packet(msg, server))
}

// Pass sends the message on as it is.
func Pass(p *Packet) { p.Send(p.Bytes) }

// Drop loses the message.
func Drop(*Packet) {}

// Double sends the message twice.
func Double(p *Packet) {
	Pass(p)
	Pass(p)
}

// Cut closes the connection in place of the message.
func Cut(p *Packet) { p.HangUp() }

// Strip removes the message's signatures.
func Strip(p *Packet) { p.Send(Unsigned(p.Bytes)) }

// Alter changes one bit of the last answer record or, without one, of the header. The
// message still parses.
func Alter(p *Packet) {
	m, at := Scan(p.Bytes), 0
	for r := range m.Records() {
		if r.Section == wire.Answer {
			at = r.End - 1
		}
	}
	if at == 0 {
		wire.SetFlags(p.Bytes, wire.Flags(p.Bytes)^wire.FlagCD)
	} else {
		p.Bytes[at] ^= 1
	}
	Pass(p)
}

// Replay passes the first message, and sends that one, under their IDs, in place of
// all that follow.
func Replay() Script {
	var first atomic.Pointer[[]byte]
	return func(p *Packet) {
		first.CompareAndSwap(nil, &p.Bytes)
		old := bytes.Clone(*first.Load())
		wire.SetID(old, wire.ID(p.Bytes))
		p.Send(old)
	}
}

// Delay runs script later. Other messages may overtake this one.
func Delay(d time.Duration, script Script) Script {
	return func(p *Packet) {
		p.station.wg.Go(func() {
			select {
			case <-time.After(d):
				script(p)
			case <-p.station.ctx.Done():
			}
		})
	}
}

// Nth runs script for message n, counted from 1, and passes the others.
func Nth(n int, script Script) Script {
	var seen atomic.Int64
	return func(p *Packet) {
		if seen.Add(1) == int64(n) {
			script(p)
		} else {
			Pass(p)
		}
	}
}
