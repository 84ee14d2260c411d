package sig0proxy_test

import (
	"fmt"
	"log"
	"net"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// serve starts a miekg/dns server on loopback, and returns its address.
func serve(server *dns.Server) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	started := make(chan struct{})
	server.PacketConn, server.NotifyStartedFunc = conn, func() { close(started) }
	go server.ActivateAndServe() //nolint:errcheck // It ends at Shutdown.
	<-started
	return conn.LocalAddr().String()
}

// says answers every request with a TXT record.
func says(text string) dns.HandlerFunc {
	return func(w dns.ResponseWriter, r *dns.Msg) {
		reply := new(dns.Msg).SetReply(r)
		header := dns.RR_Header{Name: r.Question[0].Name, Rrtype: dns.TypeTXT, Class: dns.ClassINET}
		reply.Answer = []dns.RR{&dns.TXT{Hdr: header, Txt: []string{text}}}
		_ = w.WriteMsg(reply)
	}
}

func ask(server, name string) string {
	reply, err := dns.Exchange(new(dns.Msg).SetQuestion(name, dns.TypeTXT), server)
	if err != nil || len(reply.Answer) == 0 {
		log.Fatal(reply, err)
	}
	return reply.Answer[0].(*dns.TXT).Txt[0]
}

// The proxy serves a socket that the program has opened.
func Example() {
	upstream := &dns.Server{Handler: says("the upstream")}
	defer upstream.Shutdown() //nolint:errcheck // It has been started.

	proxy, err := sig0proxy.Start(sig0proxy.Config{Settings: map[string]string{"UPSTREAM": serve(upstream), "LOG_LEVEL": "off"}})
	if err != nil {
		panic(err)
	}
	defer proxy.Shutdown()

	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err == nil {
		err = proxy.AddPacketConn(conn)
	}
	if err != nil {
		panic(err)
	}
	fmt.Println(ask(conn.LocalAddr().String(), "www.example.test."))
	// Output: the upstream
}

// A miekg/dns server leaves one zone to the proxy, and keeps the rest.
func ExampleServer_Attach() {
	upstream := &dns.Server{Handler: says("the upstream")}
	defer upstream.Shutdown() //nolint:errcheck // It has been started.

	proxy, err := sig0proxy.Start(sig0proxy.Config{Settings: map[string]string{"UPSTREAM": serve(upstream), "LOG_LEVEL": "off"}})
	if err != nil {
		panic(err)
	}
	defer proxy.Shutdown()

	front := &dns.Server{Handler: says("the front's own handler")}
	proxy.Attach(front, func(r *dns.Msg) bool {
		return len(r.Question) == 1 && dns.IsSubDomain("example.test.", r.Question[0].Name)
	})
	addr := serve(front)
	defer front.Shutdown() //nolint:errcheck // It has been started.

	fmt.Println(ask(addr, "www.example.test."))
	fmt.Println(ask(addr, "www.other.test."))
	// Output:
	// the upstream
	// the front's own handler
}

// A client signs with a key file. A server verifies that, and asks its policy.
func ExamplePolicy_Authorize() {
	key, err := sig0proxy.ReadPrivateKey("testdata/laptop.private", "")
	if err != nil {
		log.Fatal(err)
	}
	trusted, err := sig0proxy.ReadPublicKeys("testdata/laptop.key")
	if err != nil {
		log.Fatal(err)
	}
	policy, err := sig0proxy.ReadPolicy("testdata/policy.conf") // grant *.example.test self . A AAAA;
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range []string{"laptop.example.test.", "www.example.test."} {
		update := new(dns.Msg).SetUpdate("example.test.")
		update.Insert([]dns.RR{&dns.A{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeA}, A: net.IP{192, 0, 2, 7}}})
		request, _ := update.Pack()
		signed, _ := sigzero.Signer{Key: key}.SignRequest(request)

		m, err := sigzero.Verifier{}.ParseRequest(signed)
		if err != nil {
			log.Fatal(err)
		}
		proof, err := m.VerifyAny(trusted...)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(name, policy.Authorize(signed, proof.Key) == nil)
	}
	// Output:
	// laptop.example.test. true
	// www.example.test. false
}
