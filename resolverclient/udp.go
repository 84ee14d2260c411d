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

func (c *Client) openUDP(l *line) error {
	u := l.upstream
	if len(u.addrs) == 0 {
		return fmt.Errorf("%w: %w", errUnresolved, u.unresolved)
	}
	conn, err := datagram.Dial(netip.AddrPortFrom(u.addrs[0], u.address.port), func(err error) { c.broken(l, err, true) })
	if err != nil {
		return err
	}
	channel := &Channel{Upstream: u.name, Loopback: u.addrs[0].IsLoopback()}
	l.link, l.channel = udpLink{conn, c.sender}, channel
	c.wg.Go(func() {
		defer conn.Close()
		conn.Read(func(msg []byte, _ datagram.Peer) { c.deliver(l, Reply{msg, channel}) })
	})
	return nil
}

func (k udpLink) send(a *attempt) error {
	if !k.sender.Send(k.conn, a.call.Message, datagram.Peer{}) {
		return errBusy
	}
	return nil
}

func (udpLink) recall(*attempt) bool { return false }

func (k udpLink) close() { k.conn.Stop() }
