package resolverclient

import (
	"fmt"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/transport/datagram"
)

// A udpLink is a connected socket, so the kernel checks each reply's source.
type udpLink struct {
	conn   *datagram.Conn
	sender *datagram.Sender
}

func (s *shard) openUDP(l *line) error {
	u, known := l.upstream, l.upstream.standing.Load()
	if len(known.addrs) == 0 {
		return fmt.Errorf("%w: %w", errUnresolved, known.unresolved)
	}
	conn, err := datagram.Dial(netip.AddrPortFrom(known.addrs[0], u.address.port), func(err error) { s.broken(l, err, true) })
	if err != nil {
		return err
	}
	channel := &Channel{Upstream: u.name, Loopback: known.addrs[0].IsLoopback()}
	l.link, l.channel = udpLink{conn, s.sender}, channel
	s.goFor(l, func() {
		defer conn.Close()
		conn.Read(func(msg []byte, _ datagram.Peer) { s.deliver(l, Reply{msg, channel}) })
	})
	return nil
}

func (k udpLink) send(a *attempt) error {
	if !k.sender.Send(k.conn, a.call.Message, datagram.Peer{}) {
		return ErrNoSocket
	}
	return nil
}

func (udpLink) recall(*attempt) bool { return false }

func (k udpLink) close() { k.conn.Stop() }
