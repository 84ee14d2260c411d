package proxy_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A mailbox is a transport in the program itself.
type mailbox chan []byte

func (mailbox) Source() proxy.Source {
	return proxy.Source{Addr: netip.MustParseAddrPort("127.0.0.1:1"), Transport: proxy.TCP, Proven: true}
}

func (m mailbox) Reply(msg []byte) { m <- bytes.Clone(msg) }

// Any transport can bring requests, by way of a Client. Package sig0proxy builds the proxy.
func ExampleClient() {
	upstream, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	defer upstream.Close()
	server, err := sig0proxy.Start(sig0proxy.Config{
		Settings: map[string]string{"UPSTREAM": upstream.LocalAddr().String(), "LOG_LEVEL": "off"},
	})
	if err != nil {
		panic(err)
	}
	defer server.Close()

	// Without a policy, no update is granted.
	update, _ := new(dns.Msg).SetUpdate("example.test.").Pack()
	client := make(mailbox, 1)
	server.Serve(client, update)

	var reply dns.Msg
	if err := reply.Unpack(<-client); err != nil {
		panic(err)
	}
	fmt.Println(dns.RcodeToString[reply.Rcode])
	// Output: REFUSED
}
