package testpeer

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

const privateType = 65280

// CostlyForms has one form or more for each known type of data, and for an unknown one.
// A server would load each, but for "NXT bitmaps" and the HIP records with pointers.
var CostlyForms = costlyForms()

func costlyForms() (forms []Costly) {
	unnamed := map[string]uint16{
		"WKS": 11, "NSAP": 22, "A6": 38, "SINK": 40, "DSYNC": 66, "HHIT": 67, "BRID": 68, "DOA": 259, "WALLET": 262, "TYPE65280": privateType,
	}
	add := func(names, head string, item func(int) string) {
		for name := range strings.SplitSeq(names, ", ") {
			mnemonic, _, _ := strings.Cut(name, " ")
			forms = append(forms, Costly{name, dns.StringToType[mnemonic] + unnamed[mnemonic], head, item})
		}
	}
	each := func(item string) func(int) string { return func(int) string { return item } }
	upTo := func(count int, item func(int) string) func(int) string {
		return func(n int) string {
			if n >= count {
				return ""
			}
			return item(n)
		}
	}
	var (
		// These are a terminal's CSI "erase the screen", and a right-to-left override.
		controls = "c29b324ae280ae"
		anything = each(controls)
		text     = "07" + controls
		bitmaps  = upTo(256, func(n int) string { return fmt.Sprintf("%02x20", n) + strings.Repeat("ff", 32) })
		times    = "0000003c 7fffffff 00000001 0001"
	)
	add("A", "c0000201", nil)
	add("AAAA", "20010db8000000000000000000000001", nil)
	add("NS, MD, MF, CNAME, MB, MG, MR, PTR, DNAME", "@", nil)
	add("MINFO, RP", "@ @", nil)
	add("SOA", "@ @ 00000001 00000001 00000001 00000001 00000001", nil)
	add("MX, AFSDB, RT, KX", "0001 @", nil)
	add("PX", "0001 @ @", nil)
	add("SRV", "0001 0001 0001 @", nil)
	add("NAPTR", "0001 0001"+text+text+"00 @", nil)
	add("NXT", "@ 7f"+strings.Repeat("ff", 15), nil)
	add("NSAP-PTR", text+"00", nil)
	add("TALINK", text+"00"+text+"00", nil)
	add("LP", "0001"+text+"00", nil)
	add("DSYNC", "003b 01 0035"+text+"00", nil)
	add("A6", "80"+text+"00", nil)
	add("HINFO, ISDN", text+text, nil)
	add("GPOS", text+text+text, nil)
	add("X25", "04 31323334", nil)
	add("LOC", "00 121212 80000000 80000000 00000000", nil)
	add("NSEC3PARAM", "01 00 0000"+text, nil)
	add("NID, L64", "0001 0000000000000001", nil)
	add("L32, EUI48", "0001 c0000201", nil)
	add("EUI64", "0000000000000001", nil)
	add("NULL, OPENPGPKEY, HHIT, BRID, UID, GID, UNSPEC, NSAP, EID, NIMLOC, DHCID, TYPE65280", "", anything)
	add("TXT, SPF, NINFO, AVC, RESINFO, WALLET, UINFO", text, each("00"))
	add("KEY, DNSKEY, CDNSKEY", "0100 03 08", anything)
	add("RKEY", "0000 03 08", anything)
	add("DS, CDS, TA, DLV", "0001 08 ff", anything)
	add("TLSA, SMIMEA, SINK", "010101", anything)
	add("SSHFP", "01 ff", anything)
	add("CERT", "0001 0001 08", anything)
	add("ZONEMD", "00000001 01 ff"+controls, anything)
	add("URI", "0001 0001", anything)
	add("CAA", "00 0161", anything)
	add("DOA", "00000000 00000001 01"+text, anything)
	add("ATMA", "00", anything)
	add("IPSECKEY", "01 03 02"+text+"00", anything)
	add("AMTRELAY", "01 03"+text+"00", nil)
	add("SIG", "0001 0f 02"+times+" @", anything)
	add("RRSIG", "0001 0f 02"+times+" 00", anything)
	add("WKS", "c0000201 06", upTo(8192, each("ff")))
	add("APL", "", each("0002 00 00"))
	add("NSEC", text+"00", bitmaps)
	add("NSEC3", "01 00 0000 00 14"+strings.Repeat("01", 20), bitmaps)
	add("CSYNC", "00000001 0000", bitmaps)
	add("NXT bitmaps", "@", bitmaps) // miekg/dns reads an NXT as if it were an NSEC.
	add("SVCB, HTTPS", "0001 00", func(n int) string { return fmt.Sprintf("%04x 0000", 100+n) })
	add("HIP", "01 02 0001 01 01", each("00"))
	add("HIP pointers", "01 02 0001 01 01", each("&"))
	add("HIP chains", "01 02 0001 01 01", each("@"))
	add("HIP mixed", "01 02 0001 01 01", each("@ & & &"))
	return forms
}
