package testpeer

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The functions here build and read messages. They panic on bad input, which is a
// fault in the test or a message that the proxy should never have sent.

// Scan returns msg as the proxy reads it.
func Scan(msg []byte) *wire.Message {
	m := new(wire.Message)
	return Must(m, m.Scan(msg, wire.TypeSIGZERO))
}

// Query returns a query with a random ID and without EDNS.
func Query(name string, qtype uint16) []byte {
	return Must(new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).Pack())
}

// Notify returns a NOTIFY with a random ID.
func Notify(zone string) []byte { return Must(new(dns.Msg).SetNotify(dns.Fqdn(zone)).Pack()) }

// IXFR returns a request for the changes since a serial.
func IXFR(zone string, serial uint32) []byte {
	return Must(new(dns.Msg).SetIxfr(dns.Fqdn(zone), serial, ".", ".").Pack())
}

// Update returns an update with a random ID. Each change is "add RECORD",
// "delete RECORD" or "delete NAME", and its names may be relative to the zone.
func Update(zone string, changes ...string) []byte {
	zone = dns.Fqdn(zone)
	m := new(dns.Msg).SetUpdate(zone)
	for _, change := range changes {
		switch verb, text, _ := strings.Cut(change, " "); {
		case verb == "add":
			m.Insert([]dns.RR{Must(dns.NewRR("$ORIGIN " + zone + "\n" + text))})
		case strings.Contains(text, " "):
			m.Remove([]dns.RR{Must(dns.NewRR("$ORIGIN " + zone + "\n" + text))})
		default:
			m.RemoveName([]dns.RR{Must(dns.NewRR("$ORIGIN " + zone + "\n" + text + " TXT any"))})
		}
	}
	return Must(m.Pack())
}

// Reply returns an authoritative reply to request, without EDNS, whose answers are
// given in zone-file notation.
func Reply(request []byte, rcode int, answers ...string) []byte {
	question := wire.Message{Bytes: request, QuestionEnd: Must(wire.QuestionEnd(request))}
	reply := question.Reply(nil, rcode, wire.FlagAA, wire.ExtendedError{})
	for _, text := range answers {
		reply = WithRecord(reply, wire.Answer, Must(dns.NewRR(text)))
	}
	return reply
}

// Address is the one that [Answer] gives for every name.
const Address = "192.0.2.80"

// Answer returns the usual reply to request: an address, an empty zone, or success.
func Answer(request []byte) []byte {
	switch m := Scan(request); {
	case m.IsTransfer():
		return Reply(request, dns.RcodeSuccess, SOA(m.QName().String(), 1), SOA(m.QName().String(), 1))
	case m.QType == dns.TypeA && !m.IsPrivileged():
		return Reply(request, dns.RcodeSuccess, m.QName().String()+" 60 A "+Address)
	}
	return Reply(request, dns.RcodeSuccess)
}

// SOA returns a zone's SOA record in zone-file notation.
func SOA(zone string, serial uint32) string {
	return fmt.Sprintf("%[1]s 300 SOA ns.test. hostmaster.test. %d 3600 600 86400 60", dns.Fqdn(zone), serial)
}

// WithRecord returns msg with one more record at its end.
func WithRecord(msg []byte, section wire.Section, rr dns.RR) []byte {
	longer := append(bytes.Clone(msg), make([]byte, dns.Len(rr)+1)...)
	longer = longer[:Must(dns.PackRR(rr, longer, len(msg), nil, false))]
	wire.AddCount(longer, section, 1)
	return longer
}

// WithEDNS returns msg with an OPT record.
func WithEDNS(msg []byte, udpSize uint16) []byte {
	return WithRecord(msg, wire.Additional, &dns.OPT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: udpSize}})
}

// WithID returns msg under another ID.
func WithID(msg []byte, id uint16) []byte {
	msg = bytes.Clone(msg)
	wire.SetID(msg, id)
	return msg
}

// WithFlags returns msg with more flags set.
func WithFlags(msg []byte, flags uint16) []byte {
	msg = bytes.Clone(msg)
	wire.SetFlags(msg, wire.Flags(msg)|flags)
	return msg
}

// WithSize returns msg with a record, at the question's name, that brings it to size bytes.
func WithSize(msg []byte, section wire.Section, size int) []byte {
	const overhead = 12
	data := make([]byte, size-len(msg)-overhead)
	msg = wire.AppendFixed(append(bytes.Clone(msg), 0xC0, wire.HeaderSize), privateType, dns.ClassINET, 60, len(data))
	wire.AddCount(msg, section, 1)
	return append(msg, data...)
}

// Unsigned returns msg without its signatures.
func Unsigned(msg []byte) []byte { return Scan(msg).Stripped(nil) }

// SchemeOf returns the kind of signature on msg.
func SchemeOf(msg []byte) wire.Scheme { return Scan(msg).Scheme }

// Unpack returns msg as miekg/dns reads it.
func Unpack(msg []byte) *dns.Msg {
	m := new(dns.Msg)
	return Must(m, m.Unpack(msg))
}

// Status returns a reply's RCODE, then "TC" if that is set, and then the error in a
// TSIG or SIGZERO record if there is one: "NOERROR TC", or "NOTAUTH BADSIG".
func Status(reply []byte) string {
	m := Scan(reply)
	words := []string{dns.RcodeToString[m.Rcode()]}
	if wire.Has(reply, wire.FlagTC) {
		words = append(words, "TC")
	}
	code := 0
	for r := range m.SignatureRecords() {
		data := m.Data(r)
		switch m.Scheme {
		case wire.TSIG:
			code = int(Unpack(reply).IsTsig().Error)
		case wire.SIGZERO:
			code |= int(data[4])<<8 | int(data[5])
		}
	}
	if code != 0 {
		words = append(words, dns.RcodeToString[code])
	}
	return strings.Join(words, " ")
}

// Why returns the text of a reply's Extended DNS Error.
func Why(reply []byte) string {
	for code, value := range Scan(reply).Options() {
		if code == dns.EDNS0EDE {
			return string(value[2:])
		}
	}
	return ""
}
