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
	gateway := must(sig0proxy.Start(sig0proxy.Config{Settings: map[string]string{
		"UPSTREAM": os.Args[1], "UPSTREAM_TSIG_KEY": os.Args[2], "TRUSTED_KEYS": os.Args[3],
		"POLICY": "grant *.example.test self . A AAAA;",
	}}))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	if err := gateway.AddListener(listener); err != nil {
		log.Fatal(err)
	}
	defer gateway.Shutdown()

	key := must(sig0proxy.ReadPrivateKey(os.Args[3], ""))
	update := new(dns.Msg).SetUpdate("example.test.")
	update.Insert([]dns.RR{must(dns.NewRR(key.Public().Name() + " 300 A 192.0.2.7"))})
	signed := must(sigzero.Signer{Key: key, Scheme: sigzero.SIG0}.SignRequest(must(update.Pack())))

	conn := must(dns.Dial("tcp", listener.Addr().String()))
	defer conn.Close()
	must(conn.Write(signed))
	fmt.Println(dns.RcodeToString[must(conn.ReadMsg()).Rcode])
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
