package rdata

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A sample is a record to add to example.test.
type sample struct {
	class, rrtype uint16
	data          []byte
}

// parseSample reads a type and data. Each word of the data is hex, a name that ends
// in a dot, 'text with its length before it, "text without, or @ for a pointer to
// the zone's name.
func parseSample(line string) sample {
	words := strings.Fields(line)
	rrtype, known := TypeByName(words[0])
	if !known {
		panic(line)
	}
	s := sample{class: dns.ClassINET, rrtype: rrtype}
	for _, word := range words[1:] {
		switch b, err := hex.DecodeString(word); {
		case err == nil:
			s.data = append(s.data, b...)
		case word == "@":
			s.data = append(s.data, 0xC0, wire.HeaderSize)
		case word[0] == '\'':
			s.data = append(append(s.data, byte(len(word)-1)), word[1:]...)
		case word[0] == '"':
			s.data = append(s.data, word[1:]...)
		default:
			s.data = append(s.data, wire.MustName(word)...)
		}
	}
	return s
}

// update returns a message that adds the sample at a name, and the record in it.
func (s sample) update(owner string) ([]byte, wire.Record) {
	msg := make([]byte, wire.HeaderSize)
	wire.SetFlags(msg, dns.OpcodeUpdate<<11)
	wire.SetCount(msg, wire.Question, 1)
	wire.SetCount(msg, wire.Update, 1)
	msg = append(msg, wire.MustName("example.test")...)
	msg = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(msg, dns.TypeSOA), s.class)
	msg = wire.AppendFixed(append(msg, wire.MustName(owner+".example.test")...), s.rrtype, s.class, 60, len(s.data))
	return append(msg, s.data...), wire.Record{Data: len(msg), End: len(msg) + len(s.data), Type: s.rrtype, Class: s.class}
}

// hashLabel is an owner that suits every type, NSEC3 too.
const hashLabel = "0123456789abcdefghijklmnopqrstuv"

func (s sample) check() error { return Check(s.update(hashLabel)) }

func (s sample) String() string {
	return dns.Class(s.class).String() + " " + TypeName(s.rrtype) + " " + hex.EncodeToString(s.data)
}

func filler(n int) string { return " " + strings.Repeat("ab", n) }

const (
	validity  = " 0000012c 70000000 60000000 1234 "
	naptrHead = "NAPTR 0001 0002 'u 'E2U+sip "
)

// valid has records of every known type.
var valid = []string{
	"A c0000201", "AAAA" + filler(16), "NS ns.test.", "NS 'ns @", "MD @", "MF @", "CNAME @", "MB @", "MG @", "MR @", "PTR @", "DNAME @",
	"SOA ns.test. 'h @" + filler(20), "NULL", "NULL 00", "WKS c0000201 06", "WKS c0000201 06 000040", "HINFO 'cpu '", "MINFO @ @",
	"MX 000a 'mx @", "MX 0000 .", "TXT '", "TXT 'a 'bc", "RP @ .", "AFSDB 0001 @", "X25 '3110", "ISDN '1508", "ISDN '1508 '004",
	"RT 0001 @", "NSAP 470005", "NSAP-PTR a.test.", "SIG 0001 0f 02" + validity + "@ abcd", "PX 0001 @ @", "GPOS '-32.6 '116.8 '10",
	"KEY 0200 03 0f" + filler(32), "KEY c000 03 00", "KEY 0200 03 fd alg.test. abcd", "KEY 0200 03 fe 05 06032a0304 abcd",
	"LOC 00 12 16 13 89172dd0 70be15f0 00988d20", "LOC 00 00 99 10 934fd900 59604e00 00000000", "LOC 01" + filler(15),
	"NXT @ 40000002", "NXT @", "EID 01", "NIMLOC 01", "SRV 0000 0000 0035 @", "ATMA 00 47", "ATMA 01 \"123", "KX 0001 @",
	naptrHead + "' @", naptrHead + `'!^\+44(.*)$!sip:\1@example.test!i .`, naptrHead + `'/(a|[^]b-d[:digit:]x-]{2,5})+\1\//\\/ .`,
	"CERT 0001 0000 08 ab", "A6 00" + filler(16), "A6 41 7f" + filler(7) + " p.test.", "A6 80 p.test.", "SINK 01 02 03", "SINK 01 02 03 ab",
	"APL", "APL 0001 18 03 c00002 0002 20 84 20010db8 0003 ff 01 01", "APL 0001 00 00",
	"DS 1234 0d 01" + filler(20), "DS 1234 0d 02" + filler(32), "DS 1234 0d 04" + filler(48), "DS 1234 0d 09 ab", "CDS 0000 00 00 00",
	"TA 1234 0d 02" + filler(32), "DLV 1234 0d 02" + filler(32), "SSHFP 04 01" + filler(20), "SSHFP 04 02" + filler(32), "SSHFP 04 03 ab",
	"IPSECKEY 0a 00 02 ab", "IPSECKEY 0a 01 02 c0000201 ab", "IPSECKEY 0a 02 02" + filler(17), "IPSECKEY 0a 03 02 gw.test. ab",
	"RRSIG 0001 0f 03" + validity + "example.test. abcd", "RRSIG 0001 fd 03" + validity + "test. alg.test. ab",
	"RRSIG 0001 fe 03" + validity + "test. 05 06032a0304 ab", "NSEC a.test. 00 01 40 01 01 40",
	"DNSKEY 0101 03 0f" + filler(32), "DNSKEY 0101 03 fd alg.test. ab", "DNSKEY 0101 03 fe 05 06032a0304 ab", "CDNSKEY 0000 03 00 00", "RKEY 0000 01 08 ab",
	"DHCID 0001 01" + filler(32), "NSEC3 01 00 0000 ' 14" + filler(20) + " 00 01 40", "NSEC3 02 00 0000 's 'h", "NSEC3PARAM 01 00 0000 'salt",
	"TLSA 03 01 01" + filler(32), "SMIMEA 03 00 00 ab", "HIP 02 02 0001 abcd ab", "HIP 01 02 0001 ab ab a.test. b.test.", "NINFO 'a", "TALINK . a.test.",
	"OPENPGPKEY ab", "CSYNC 00000001 0003", "CSYNC 00000001 0003 00 04 60000008",
	"ZONEMD 00000001 01 01" + filler(48), "ZONEMD 00000001 01 02" + filler(64), "ZONEMD 00000001 01 f0" + filler(12),
	"SVCB 0000 a.test.", "SVCB 0001 . 0001 0003 'h2 0007 0008 \"/q{?dns}", "SVCB 0001 . 0007 0015 \"/%41{a}{?b*,dns:12,c}",
	"HTTPS 0001 . 0000 0004 00010003 0001 0006 'h2 'h3 0002 0000 0003 0002 01bb",
	"HTTPS 0001 a.test. 0004 0004 c0000201 0005 0001 ab 0006 0010" + filler(16) + " 0008 0000 ff00 0001 ab",
	"DSYNC 003b 01 0035 a.test.", "HHIT ab", "BRID ab", "SPF 'v=spf1", "UINFO ab", "UID ab", "GID ab", "UNSPEC ab",
	"NID 000a" + filler(8), "L32 000a c0000201", "L64 000a" + filler(8), "LP 000a a.test.", "EUI48" + filler(6), "EUI64" + filler(8),
	"URI 0001 0001 \"https://a.test/", "CAA 00 'issue \"ca.test", "CAA 80 'Tag1", "AVC 'a", "DOA 00000000 00000001 02 'text/plain ab",
	"AMTRELAY 0a 00", "AMTRELAY 0a 81 c0000201", "AMTRELAY 0a 02" + filler(16), "AMTRELAY 0a 03 a.test.", "AMTRELAY 0a 04 ab",
	"RESINFO 'qnamemin", "WALLET 'BTC 'x",
}

// A generator spoils valid records a little, which finds the edges of each format.
type generator struct{ *rand.Rand }

func pick[T any](g generator, from ...T) T { return from[g.IntN(len(from))] }

func (g generator) mutant() sample {
	s := parseSample(pick(g, valid...))
	switch g.IntN(20) {
	case 0:
		s.rrtype = pick(g, Types()...)
	case 1:
		s.rrtype = pick(g, uint16(1+g.IntN(127)), uint16(256+g.IntN(16)), 65280, typeKEYDATA)
		if s.rrtype == dns.TypeOPT {
			s.rrtype++
		}
	case 2:
		s.class = pick[uint16](g, dns.ClassCHAOS, dns.ClassHESIOD)
	}
	for range pick(g, 1, 1, 1, 2, 3) {
		s.data = g.mutate(s.data)
	}
	return s
}

func (g generator) mutate(data []byte) []byte {
	b := pick(g, byte(g.IntN(256)), byte(g.IntN(8)), pick[byte](g, 0, 0x7F, 0x80, 0xC0, 0xFD, 0xFE, 0xFF))
	if len(data) == 0 {
		return []byte{b}
	}
	at := pick(g, g.IntN(len(data)), g.IntN(min(len(data), 6)), len(data)-1)
	switch g.IntN(7) {
	case 0:
		return data[:at]
	case 1:
		return slices.Delete(data, at, at+1)
	case 2:
		return slices.Insert(data, at+g.IntN(2), b)
	case 3:
		data[at] += pick[byte](g, 1, 0xFF)
	default:
		data[at] = b
	}
	return data
}

func (g generator) phrase(most int, words string) (s string) {
	for range g.IntN(most + 1) {
		s += pick(g, strings.Fields(words)...)
	}
	return s
}

// naptr and dohPath make the two little languages, which mutation seldom gets into.
func (g generator) naptr() sample {
	pattern := g.phrase(5, `a b . ( ) (a) | * + ? ^ $ \1 \2 \. \! \ { } {1} {1,} {2,1} {0,256} {1,2,3} {,1} [a-c] [ ]`)
	if g.IntN(2) == 0 {
		pattern = "[" + g.phrase(5, `a c z - - ^ ] [ . [:digit:] [:no:] [.b.] [.ch.] [..] [=b=] [==]`) + "]"
	}
	return parseSample(naptrHead + "'!" + pattern + "!" + g.phrase(1, `x x \0 \1 \\ \! !`) + "!" + g.phrase(1, "i i ii x") + " .")
}

func (g generator) dohPath() sample {
	const words = `a dns dns , , * :1 :0 :9999 :10000 %41 %4 _ . é { }`
	path := "/" + g.phrase(2, `q q %41 %4 } {a} é " {}`) + "{" + g.phrase(1, "? ? & + # . / ; = !") +
		g.phrase(2, words) + pick(g, "dns", "dns", ",dns", "") + g.phrase(2, words) + "}"
	s := parseSample("SVCB 0001 . 0007")
	s.data = append(binary.BigEndian.AppendUint16(s.data, uint16(len(path))), path...)
	return s
}
