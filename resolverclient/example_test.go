package resolverclient_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/resolverclient"
)

func Example() {
	server, stop := startServer()
	defer stop()
	upstream, err := resolverclient.ParseAddress(server)
	if err != nil {
		log.Panic(err)
	}
	client, err := resolverclient.New(resolverclient.Config{Upstreams: []resolverclient.Address{upstream}})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()

	query, err := new(dns.Msg).SetQuestion("www.example.test.", dns.TypeA).Pack()
	if err != nil {
		log.Panic(err)
	}
	// This is the place to check a signature. After an error the client keeps waiting.
	var answer dns.Msg
	judge := func(reply resolverclient.Reply) error {
		if err := answer.Unpack(reply.Message); err != nil || !answer.Authoritative {
			return errors.New("not an authoritative answer")
		}
		return nil
	}
	if _, err := client.Exchange(context.Background(), resolverclient.Query{Message: query}, judge); err != nil {
		log.Panic(err)
	}
	fmt.Println(dns.RcodeToString[answer.Rcode])
	// Output: NXDOMAIN
}

// startServer denies every name, on loopback.
func startServer() (address string, stop func()) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Panic(err)
	}
	deny := func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetRcode(query, dns.RcodeNameError)
		reply.Authoritative = true
		_ = w.WriteMsg(reply)
	}
	go func() { _ = dns.ActivateAndServe(nil, conn, dns.HandlerFunc(deny)) }()
	return conn.LocalAddr().String(), func() { _ = conn.Close() }
}
