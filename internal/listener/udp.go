package listener

import (
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/socket/datagram"
	"github.com/sig0proxy/sig0proxy/proxy"
)

type udpSocket struct {
	conn   *datagram.Conn
	sender *datagram.Sender
}

// A udpClient sends the reply to one datagram.
type udpClient struct {
	udpSocket
	peer   datagram.Peer
	source proxy.Source
}

var udpClients = sync.Pool{New: func() any { return new(udpClient) }}

func (g *Group) serveUDP(conn *datagram.Conn) {
	socket := udpSocket{conn, datagram.NewSender(g.config.Guard)}
	g.sockets = append(g.sockets, socket)
	g.datagramReaders.Go(g.restarting(func() {
		conn.Read(func(msg []byte, from datagram.Peer) {
			source, msg, err := g.unwrap(proxy.Source{Addr: normalize(from.Addr), Transport: proxy.UDP, Swamped: conn.Behind()}, msg)
			if err != nil {
				return
			}
			client := udpClients.Get().(*udpClient)
			*client = udpClient{socket, from, source}
			g.config.Handler.Serve(client, msg)
		})
	}))
}

// unwrap returns a datagram's client and request. If a balancer sent it, it reads the PROXY header.
func (g *Group) unwrap(sender proxy.Source, msg []byte) (client proxy.Source, request []byte, err error) {
	if !g.isBalancer(sender.Addr.Addr()) {
		return sender, msg, nil
	}
	err = g.config.Guard.Try(func() error {
		client, request, err = parseProxyHeader(msg, sender)
		return err
	})
	return client, request, err
}

func (c *udpClient) Source() proxy.Source { return c.source }

func (c *udpClient) Reply(msg []byte) {
	if msg != nil {
		c.sender.Send(c.conn, msg, c.peer)
	}
	udpClients.Put(c)
}
