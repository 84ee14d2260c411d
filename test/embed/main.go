// Command gateway runs a gateway on a listener of its own, and sends a signed update through it.
package main

import (
	"fmt"
	"log"
	"net"
	"os"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: gateway PRIMARY TSIG-KEY-FILE CLIENT-KEY-FILE")
	}
	gateway, err := sig0proxy.Start(sig0proxy.Config{Settings: map[string]string{
		"UPSTREAM": os.Args[1], "UPSTREAM_TSIG_KEY": os.Args[2], "TRUSTED_KEYS": os.Args[3],
		"POLICY": "grant *.example.test self . A AAAA;",
	}})
	check(err)
	defer gateway.Shutdown()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	check(gateway.AddListener(listener))

	key, err := sig0proxy.ReadPrivateKey(os.Args[3], "")
	check(err)
	update := new(dns.Msg).SetUpdate("example.test.")
	header := dns.RR_Header{Name: key.Public().Name(), Rrtype: dns.TypeA, Ttl: 300}
	update.Insert([]dns.RR{&dns.A{Hdr: header, A: net.IP{192, 0, 2, 7}}})
	packed, err := update.Pack()
	check(err)
	signed, err := sigzero.Signer{Key: key, Scheme: sigzero.SIG0}.SignRequest(packed)
	check(err)

	conn, err := dns.Dial("tcp", listener.Addr().String())
	check(err)
	defer conn.Close()
	_, err = conn.Write(signed)
	check(err)
	reply, err := conn.ReadMsg()
	check(err)
	fmt.Println(dns.RcodeToString[reply.Rcode])
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
