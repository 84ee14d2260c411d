package digest_test

import (
	"bytes"
	"context"
	"crypto/sha512"
	"fmt"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/digest"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const apex = "z.test."

// published is a zone in canonical form and order.
var published = []dns.RR{
	record("z.test. 300 NS ns.z.test."), record(testpeer.SOA(apex, 7)), record("z.test. 300 MX 1 mail.z.test."),
	record("*.z.test. 60 TXT Case"), record("_a._udp.z.test. 60 SRV 0 0 1 ns.z.test."), record("ns.z.test. 60 A 192.0.2.1"),
	record("ns.z.test. 60 A 192.0.2.2"), record("sub.z.test. 60 NS ns.sub.z.test."), record("ns.sub.z.test. 60 AAAA 2001:db8::1"),
}

func record(text string) dns.RR { return testpeer.Must(dns.NewRR(text)) }

// transfer returns the zone with its digest, so many records to a message.
func transfer(perMessage int) (stream []byte) {
	hash, soa := sha512.New384(), published[1]
	for _, rr := range published {
		hash.Write(testpeer.WithRecord(make([]byte, wire.HeaderSize), wire.Answer, rr)[wire.HeaderSize:])
	}
	digest := record(fmt.Sprintf("z.test. 300 ZONEMD 7 1 1 %x", hash.Sum(nil)))
	for records := range slices.Chunk(slices.Concat([]dns.RR{soa, digest, published[0]}, published[2:], []dns.RR{soa}), perMessage) {
		m := &dns.Msg{Compress: true, Answer: records}
		m.SetAxfr(apex).Response = true
		stream = wire.AppendFrame(stream, testpeer.Must(m.Pack()))
	}
	return stream
}

// relay returns the messages of a stream that the check lets through.
func relay(stream []byte, ixfr bool, room *budget.Shares) (relayed []*wire.Message) {
	request := testpeer.Query(apex, dns.TypeAXFR)
	if ixfr {
		request = testpeer.IXFR(apex, 3)
	}
	check := (&digest.Checker{Require: true, Room: room}).Begin(context.Background(), prove.Request{}, testpeer.Scan(request))
	defer check.End()
	for in := bytes.NewReader(stream); ; {
		m := new(wire.Message)
		if msg, err := wire.ReadFrame(in, nil); err != nil || m.Scan(msg, wire.TypeSIGZERO) != nil || check.Add(m) != nil {
			return relayed
		}
		relayed = append(relayed, m)
		if m.Rcode() != dns.RcodeSuccess {
			return relayed
		}
	}
}

// loaded returns what a lenient secondary makes of messages: the records in the zone from
// the first SOA to the second, in whichever section. It is nil if there is no second.
func loaded(t *testing.T, messages []*wire.Message) (zone []dns.RR) {
	soas := 0
	for _, m := range messages {
		for r := range m.Records() {
			if l, err := m.RR(r); err == nil && l.Name().Within(wire.MustName(apex)) && l.Type != dns.TypeOPT &&
				(l.Name() != wire.MustName(apex) || l.Covered() != dns.TypeZONEMD) {
				rr, _, err := dns.UnpackRR(l.Append(nil), 0)
				if err != nil {
					rr = &dns.NULL{Hdr: dns.RR_Header{Name: l.Name().String()}}
				}
				zone = append(zone, rr)
			}
			if r.Type == dns.TypeSOA {
				soas++
			}
		}
		if soas > 1 {
			t.Logf("loaded %v", zone)
			return append([]dns.RR{}, zone...)
		}
	}
	return nil
}

func includes(all, some []dns.RR) bool {
	return !slices.ContainsFunc(some, func(a dns.RR) bool {
		return !slices.ContainsFunc(all, func(b dns.RR) bool { return dns.IsDuplicate(a, b) && a.Header().Ttl == b.Header().Ttl })
	})
}

// Nobody can forge a digest, so a transfer that looks complete holds the zone as published.
func FuzzTransfer(f *testing.F) {
	for _, perMessage := range []int{1, 4, 20} {
		f.Add(transfer(perMessage), false)
		f.Add(transfer(perMessage), true)
	}
	f.Fuzz(func(t *testing.T, stream []byte, ixfr bool) {
		room := budget.NewShares(4000, 4000)
		if zone := loaded(t, relay(stream, ixfr, room)); zone != nil && (!includes(zone, published) || !includes(published, zone)) {
			t.Error("another zone was let through")
		}
		if loaded(t, relay(sound, ixfr, room)) == nil {
			t.Error("afterwards the sound zone is refused")
		}
	})
}

var sound = transfer(20)
