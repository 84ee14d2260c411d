package soak

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The lone gateway reaches the signed zone over a hop without a key. Only validation
// stands between that hop's faults and the clients.
const (
	signedZone      = "signed.test."
	genuine, forged = "genuine", "forged!"
	// Every reply for a name with this label is falsified. The gateway gets past a single one by asking again.
	doomed       = "doomed"
	bogusRefused = "bogus answer refused"
)

func unsignedZone() testpeer.Zone {
	return testpeer.Zone{Name: signedZone, Records: "*.wild TXT " + genuine + "\n*.alias CNAME target\ntarget TXT " + genuine}
}

func falsify(p *testpeer.Packet) {
	p.Bytes = bytes.ReplaceAll(p.Bytes, []byte(genuine), []byte(forged))
}

// validatedQueries never repeat a name, so that no failure is remembered for the next.
func (c *chain) validatedQueries() kind {
	return kind{name: "validated query", try: func(ctx context.Context, rng *rand.Rand) bool {
		branch := pick(rng, []string{"wild", "alias", "nothing"})
		name := fmt.Sprintf("%x.%s.%s", rng.Uint64(), branch, signedZone)
		if rng.IntN(falsifyOdds) == 0 {
			name = doomed + "." + name
		}
		query := new(dns.Msg).SetQuestion(name, dns.TypeTXT).SetEdns0(1232, false)
		query.AuthenticatedData = true
		reply, err := newClient(c.loneDoor.direct[0], anyTransport(rng)).Exchange(ctx, testpeer.Must(query.Pack()))
		if err != nil {
			return false
		}
		if reply.Msg.Rcode == dns.RcodeServerFailure {
			if isBogus(reply.Msg) {
				c.tally.add(bogusRefused)
			}
			return false
		}
		got := fmt.Sprintf("%s ad=%t", dns.RcodeToString[reply.Msg.Rcode], reply.Msg.AuthenticatedData)
		for _, rr := range reply.Msg.Answer {
			got += " " + strings.ToLower(rr.Header().Name+"="+dns.Field(rr, 1))
		}
		if got != map[string]string{
			"wild":    "NOERROR ad=true " + name + "=" + genuine,
			"alias":   "NOERROR ad=true " + name + "=target." + signedZone + " target." + signedZone + "=" + genuine,
			"nothing": "NXDOMAIN ad=true",
		}[branch] {
			c.ledger.noteUnproven(name + ": " + got)
		}
		return true
	}}
}

func isBogus(m *dns.Msg) bool {
	for _, option := range m.IsEdns0().Option {
		if why, ok := option.(*dns.EDNS0_EDE); ok && why.InfoCode == dns.ExtendedErrorCodeDNSBogus {
			return true
		}
	}
	return false
}
