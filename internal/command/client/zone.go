package client

import (
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// FindZone asks the server for the zone that holds name, with SOA queries that
// are signed and checked like any other.
func (c *Client) FindZone(ctx context.Context, name wire.Name, class uint16) (wire.Name, error) {
	// An alias or a referral shows no SOA of the name's own, but its parent does.
	for at := name; at != ""; at = at.Parent() {
		query := new(dns.Msg).SetQuestion(at.String(), dns.TypeSOA).SetEdns0(wire.OwnUDPSize, false)
		query.Question[0].Qclass = class
		request, err := query.Pack()
		if err != nil {
			return "", err
		}
		reply, err := c.Exchange(ctx, request)
		if err != nil {
			return "", err
		}
		if err := reply.Err(); err != nil && reply.Msg.Rcode != dns.RcodeNameError {
			return "", err
		}
		if zone, ok := zoneIn(reply.Msg, at); ok {
			return zone, nil
		}
	}
	return "", fmt.Errorf("%w from %s: it shows no SOA at or above %s", ErrNoReply, c.Server, name)
}

func zoneIn(reply *dns.Msg, name wire.Name) (wire.Name, bool) {
	records := reply.Answer // After an alias, the authority section is about its target.
	if len(records) == 0 {
		records = reply.Ns
	}
	for _, rr := range records {
		if rr.Header().Rrtype == dns.TypeCNAME {
			break
		}
		if zone, err := wire.ParseName(rr.Header().Name); err == nil && rr.Header().Rrtype == dns.TypeSOA && name.Within(zone) {
			return zone, true
		}
	}
	return "", false
}
