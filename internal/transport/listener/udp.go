package listener

import (
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/transport/datagram"
	"github.com/sig0proxy/sig0proxy/proxy"
)

type udpSocket struct {
	conn   *datagram.Conn
	sender *datagram.Sender
}

// A udpClient is the way back for one datagram.
type udpClient struct {
	udpSocket
	peer   datagram.Peer
	source proxy.Source
}

var udpClients = sync.Pool{New: func() any { return new(udpClient) }}

func (g *Group) serveUDP(conn *datagram.Conn) {
	socket := udpSocket{conn, datagram.NewSender()}
	conn.Pace(socket.sender)
	g.sockets = append(g.sockets, socket)
	g.datagramReaders.Go(func() {
		conn.Read(func(msg []byte, from datagram.Peer) {
			source := proxy.Source{Addr: plain(from.Addr), Transport: proxy.UDP, Swamped: conn.Behind()}
			if g.isBalancer(source.Addr.Addr()) {
				var err error
				if source, msg, err = parseProxyHeader(msg, source); err != nil {
					return
				}
			}
			client := udpClients.Get().(*udpClient)
			*client = udpClient{socket, from, source}
			g.config.Handler.Serve(client, msg)
		})
	})
}

func (c *udpClient) Source() proxy.Source { return c.source }

func (c *udpClient) Reply(msg []byte) {
	if msg != nil {
		c.sender.Send(c.conn, msg, c.peer)
	}
	udpClients.Put(c)
}
