package proxy

import "net/netip"

// A Transport is the way that a request reached the proxy.
type Transport uint8

// The transports.
const (
	UDP Transport = iota
	TCP
	TLS
	HTTPS
	QUIC
)

func (t Transport) String() string { return [...]string{"udp", "tcp", "tls", "https", "quic"}[t] }

// A Source is where a request came from.
type Source struct {
	// Addr has no zone, and is not an IPv4 address mapped into IPv6.
	Addr      netip.AddrPort
	Transport Transport
	// Proven means that a handshake has shown Addr to be the sender's. It is false
	// for UDP, also where a load balancer has passed that on over a stream.
	Proven bool
	// Swamped means that its socket is not keeping up, and will soon drop datagrams blindly.
	Swamped bool
}

// A Client is the way back to the sender of one request.
type Client interface {
	Source() Source
	// Reply ends the request, with msg unless that is nil. It is called exactly once,
	// must not block, and must not keep msg.
	Reply(msg []byte)
}

// A StreamClient can take the many messages of a zone transfer.
type StreamClient interface {
	Client
	// Send sends a message ahead of Reply. It blocks while the client is behind.
	Send(msg []byte) error
	// HangUp closes the connection once the requests in progress have been answered.
	HangUp()
}
