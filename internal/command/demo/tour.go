package demo

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	honestAddress = net.IP{192, 0, 2, 7}
	forgedAddress = net.IP{203, 0, 113, 66}
)

// tour fails if any step turns out otherwise than it should.
func (s *demo) tour(ctx context.Context) error {
	fmt.Fprintf(s.out, `client --> sidecar --SIGZERO--> gateway --TSIG--> zone

   sidecar  %s
   gateway  %s
   zone     %s, example.test, which knows only TSIG
   keys     %s

`, s.sidecarAt, s.gatewayAt, s.zoneAt, s.dir)
	for i, step := range []struct {
		title string
		run   func(context.Context) error
	}{
		{"A plain query", func(ctx context.Context) error { return s.query(ctx, "www."+origin, "192.0.2.80") }},
		{"An update signed with SIG(0)", s.update},
		{"A forgery: a signed update whose address is changed on the way", s.forge},
		{"The zone has the update, and not the forgery", func(ctx context.Context) error {
			return s.query(ctx, laptopName, honestAddress.String())
		}},
		{"A name is taken by the first key that asks", func(ctx context.Context) error { return s.register(ctx, s.lamp, time.Hour) }},
		{"It is defended against another key", s.defend},
		{"Its owner renews it for one second, and then stops", s.expire},
		{"The name is free again", func(ctx context.Context) error { return s.register(ctx, s.rival, time.Hour) }},
	} {
		fmt.Fprintf(s.out, "%d. %s\n", i+1, step.title)
		err := step.run(ctx)
		for _, proxy := range s.proxies {
			proxy.FlushLog()
		}
		s.narrator.flush()
		if err != nil {
			return fmt.Errorf("step %d: %w", i+1, err)
		}
	}
	return nil
}

func (s *demo) client() *client.Client {
	return &client.Client{Server: serverAt(s.sidecarAt)}
}

func serverAt(addr netip.AddrPort) client.Server {
	return client.Server{Host: addr.Addr().String(), Port: addr.Port()}
}

func (s *demo) query(ctx context.Context, name, want string) error {
	request, err := new(dns.Msg).SetQuestion(name, dns.TypeA).Pack()
	if err != nil {
		return err
	}
	s.narrator.say(clientHop, "asks for "+name+" A")
	reply, err := s.client().Exchange(ctx, request)
	if err != nil {
		return err
	}
	var addresses []string
	for _, rr := range reply.Msg.Answer {
		addresses = append(addresses, rdata.Text(rr))
	}
	got := strings.Join(addresses, ", ")
	s.narrator.say(resultHop, fmt.Sprintf("gets %s, ID %d: %s", reply.Status(), reply.Msg.Id, got))
	if got != want {
		return fmt.Errorf("the answer should be %s", want)
	}
	return nil
}

// addition returns an unsigned update that gives the laptop its address.
func addition() ([]byte, error) {
	m := new(dns.Msg).SetUpdate(origin).SetEdns0(dns.DefaultMsgSize, false)
	m.Insert([]dns.RR{&dns.A{Hdr: dns.RR_Header{Name: laptopName, Rrtype: dns.TypeA, Ttl: 60}, A: honestAddress}})
	return m.Pack()
}

func (s *demo) update(ctx context.Context) error {
	request, err := addition()
	if err != nil {
		return err
	}
	c := s.client()
	c.Keys, c.Scheme, c.Trusted = []*sigzero.PrivateKey{s.laptop.PrivateKey}, sigzero.SIG0, []*sigzero.PublicKey{s.sidecar.Public()}
	s.narrator.say(clientHop, fmt.Sprintf("adds %s A %s, signed with the laptop's key", laptopName, honestAddress))
	reply, err := c.Exchange(ctx, request)
	if err != nil {
		return err
	}
	s.narrator.say(resultHop, fmt.Sprintf("gets %s, ID %d, %s", reply.Status(), reply.Msg.Id, reply.Origin))
	return reply.Err()
}

func (s *demo) forge(ctx context.Context) error {
	request, err := addition()
	if err == nil {
		request, err = sigzero.Signer{Key: s.laptop.PrivateKey, Scheme: sigzero.SIG0}.SignRequest(request)
	}
	if err != nil {
		return err
	}
	s.narrator.say(clientHop, fmt.Sprintf("signs for %s, and someone puts %s in its place", honestAddress, forgedAddress))
	reply, err := s.client().Exchange(ctx, bytes.Replace(request, honestAddress, forgedAddress, 1))
	if err != nil {
		return err
	}
	s.narrator.say(resultHop, "gets "+reply.Status())
	if reply.Msg.Rcode != dns.RcodeNotAuth {
		return fmt.Errorf("the answer should be NOTAUTH, not %s", reply.Status())
	}
	return nil
}
