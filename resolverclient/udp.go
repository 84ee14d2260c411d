package resolverclient

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/socket/datagram"
)

var errUnresolved = errors.New("its name does not resolve")

func (s *shard) udpTransport() *transport { return &transport{open: s.openUDP} }

// A udpLink is a connected socket, so the kernel checks each reply's source.
type udpLink struct {
	socket *datagram.Conn
	sender *datagram.Sender
}

func (s *shard) openUDP(conn *connection) (link, error) {
	u := conn.upstream
	status := u.status.Load()
	if len(status.addrs) == 0 {
		return nil, fmt.Errorf("%w: %w", errUnresolved, status.unresolved)
	}
	socket, err := datagram.Dial(netip.AddrPortFrom(status.addrs[0], u.address.port), func(err error) { s.broken(conn, err, true) })
	if err != nil {
		return nil, err
	}
	channel := &Channel{Upstream: u.name, Loopback: status.addrs[0].IsLoopback()}
	conn.channel = channel
	s.spawn(conn, func() {
		defer socket.Close()
		socket.Read(func(msg []byte, _ datagram.Peer) { s.deliver(conn, Reply{msg, channel}) })
	})
	return udpLink{socket, s.sender}, nil
}

func (k udpLink) send(a *attempt) error {
	if !k.sender.Send(k.socket, a.call.Message, datagram.Peer{}) {
		return ErrNoSocket
	}
	return nil
}

func (udpLink) recall(*attempt) bool { return false }

func (k udpLink) close() { k.socket.Stop() }

// resolve finds the addresses for UDP. Streams resolve the name as they dial.
func (c *Client) resolve(u *upstream) {
	if u.address.protocol != overUDP {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, c.dialTimeoutFor(u))
	defer cancel()
	addrs, err := u.address.lookUp(ctx)
	moved := false
	c.updateStatus(u, func(s *status) {
		s.unresolved = err
		if err == nil { // Otherwise the old addresses are better than none.
			moved = s.setAddrs(addrs)
		}
	})
	if moved {
		for _, s := range c.shards {
			s.retirePorts(u)
		}
	}
}

// setAddrs keeps the address in use first while it works, and otherwise moves on to the next.
func (s *status) setAddrs(addrs []netip.Addr) (moved bool) {
	if len(s.addrs) > 0 {
		if i := slices.Index(addrs, s.addrs[0]); i >= 0 && s.down != nil {
			addrs = slices.Concat(addrs[i+1:], addrs[:i+1])
		} else if i >= 0 {
			addrs = slices.Concat(addrs[i:], addrs[:i])
		}
		moved = addrs[0] != s.addrs[0]
	}
	s.addrs = addrs
	return moved
}

func (s *shard) retirePorts(u *upstream) {
	s.mu.Lock()
	defer s.unlock()
	s.retireAll(&s.udpPools[u.index].conns)
}
