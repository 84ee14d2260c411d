package validation

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A zone is below "test." or the root. All zones have the same names.
type zone struct {
	name      string
	byKnot    bool
	algorithm string
	denial    string // nsec, nsec3 or optout
	// options are for dnssec-signzone.
	options []string
	// damage is done after signing, and spoilDS before the parent is signed.
	damage  func(origin string, records []dns.RR) []dns.RR
	spoilDS func(*dns.DS) *dns.DS
	// ragged means that the damage leaves the server making denials that half fit.
	ragged bool
	// keys replace the signer's, and have DS records with digest, or SHA-256. spare keys have only a DS.
	keys, spare []key
	digest      uint8
	// more has records beyond [content].
	more string

	records []dns.RR
}

// content gives a zone every kind of name, and aliases into another.
func content(other string) string {
	return fmt.Sprintf(`
www A 192.0.2.1
www A 192.0.2.2
www TXT "Mixed Case"
mail MX 10 WWW
mail SRV 0 0 25 Www
mail TYPE65400 \# 3 414243
big TXT %[2]s
alias CNAME Www
far CNAME alias.%[1]s
gone CNAME nothing.%[1]s
out CNAME www.plain.test.
loop CNAME loop
moved DNAME %[1]s
*.wild A 192.0.2.3
own.wild TXT own
*.away CNAME www.%[1]s
a.b.empty A 192.0.2.4
open NS ns.test.
`, other, strings.Repeat(strings.Repeat("x", 250)+" ", 6))
}

var (
	prefixes = strings.Fields(`@ www WwW mail big alias far gone out loop nothing a.nothing a.www www.moved nothing.moved far.moved moved
		wild x.wild x.y.wild *.wild own.wild x.own.wild x.away empty b.empty a.b.empty c.b.empty open www.open nothing.open zzz 0`)
	qtypes = []uint16{dns.TypeA, dns.TypeA, dns.TypeAAAA, dns.TypeTXT, dns.TypeMX, dns.TypeSRV, dns.TypeCNAME, dns.TypeDS, dns.TypeDNSKEY, dns.TypeSOA, 65400}
)

func under(prefix, origin string) string { return strings.TrimPrefix(prefix+"."+origin, "@.") }

func covered(rr dns.RR) uint16 {
	if sig, ok := rr.(*dns.RRSIG); ok {
		return sig.TypeCovered
	}
	return rr.Header().Rrtype
}

func isProof(rr dns.RR) bool {
	t := rr.Header().Rrtype
	return t == dns.TypeRRSIG || t == dns.TypeNSEC || t == dns.TypeNSEC3
}

// spoil changes a signature or an address, and reports whether rr is either.
func spoil(rr dns.RR) bool {
	switch rr := rr.(type) {
	case *dns.RRSIG:
		value := testpeer.Must(base64.StdEncoding.DecodeString(rr.Signature))
		value[len(value)/2] ^= 1
		rr.Signature = base64.StdEncoding.EncodeToString(value)
	case *dns.A:
		rr.A = net.IPv4(203, 0, 113, 66)
	default:
		return false
	}
	return true
}

// each applies change to the records of a type, and its signatures, at a prefix or ""
// for any. It drops those for which change returns false.
func each(prefix string, rrtype uint16, change func(dns.RR) bool) func(string, []dns.RR) []dns.RR {
	return func(origin string, records []dns.RR) []dns.RR {
		return slices.DeleteFunc(records, func(rr dns.RR) bool {
			return (prefix == "" || rr.Header().Name == under(prefix, origin)) && covered(rr) == rrtype && !change(rr)
		})
	}
}

func drop(dns.RR) bool          { return false }
func unsign(rr dns.RR) bool     { return rr.Header().Rrtype != dns.TypeRRSIG }
func missign(rr dns.RR) bool    { return unsign(rr) || spoil(rr) }
func changeData(rr dns.RR) bool { return !unsign(rr) || spoil(rr) }

// atRandom drops or spoils one record in twelve. The choice goes by the seed and the
// record, since keys and the order of records differ from run to run.
func atRandom(_ string, records []dns.RR) []dns.RR {
	return slices.DeleteFunc(records, func(rr dns.RR) bool {
		h := rr.Header()
		lot := sha256.Sum256(fmt.Append(nil, *seed, h.Name, h.Rrtype, covered(rr)))
		frame := slices.Contains([]uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDNSKEY, dns.TypeNSEC3PARAM}, covered(rr))
		return !frame && lot[0]%12 == 0 && (lot[1]%2 == 0 || !spoil(rr)) && h.Rrtype != dns.TypeNSEC3
	})
}

func plans(rng *rand.Rand) []*zone {
	const p256 = "ECDSAP256SHA256"
	zones := []*zone{
		{name: "nsec", algorithm: p256, denial: "nsec"},
		{name: "nsec3", algorithm: "RSASHA256", denial: "nsec3"},
		{name: "optout", algorithm: "ED25519", denial: "optout"},
		{name: "ed448.deep", algorithm: "ED448", denial: "nsec"},
		{name: "knot", byKnot: true, algorithm: "ED25519", denial: "nsec"},
		{name: "knot3", byKnot: true, algorithm: "ECDSAP384SHA384", denial: "nsec3"},
		{name: "knotopt", byKnot: true, algorithm: p256, denial: "optout"},
		{name: "expired", options: []string{"-P", "-s", "20200101000000", "-e", "20200201000000"}},
		{name: "early", options: []string{"-P", "-s", "+864000", "-e", "+1728000"}},
		{name: "wrongds", spoilDS: func(ds *dns.DS) *dns.DS { ds.Digest = strings.Repeat("0", 64); return ds }},
		{name: "island", spoilDS: func(*dns.DS) *dns.DS { return nil }},
		{name: "newalgorithm", spoilDS: func(ds *dns.DS) *dns.DS { ds.Algorithm = 200; return ds }},
		{name: "newdigest", spoilDS: func(ds *dns.DS) *dns.DS { ds.DigestType = 200; return ds }},
		{name: "stripped", damage: func(_ string, records []dns.RR) []dns.RR { return slices.DeleteFunc(records, isProof) }},
		{name: "badkeys", damage: each("@", dns.TypeDNSKEY, missign)},
		{name: "badsig", damage: each("www", dns.TypeA, missign)},
		{name: "nosig", damage: each("www", dns.TypeA, unsign)},
		{name: "changed", damage: each("", dns.TypeA, changeData)},
		{name: "removed", damage: each("www", dns.TypeA, drop)},
		{name: "nowildcard", ragged: true, damage: each("*.wild", dns.TypeA, drop)},
		{name: "noalias", damage: each("alias", dns.TypeCNAME, drop)},
		{name: "baddname", damage: each("moved", dns.TypeDNAME, missign)},
		{name: "nonsec", denial: "nsec", damage: each("", dns.TypeNSEC, drop)},
		{name: "badnsec3", denial: "nsec3", damage: each("", dns.TypeNSEC3, missign)},
		{name: "added", ragged: true, damage: func(origin string, records []dns.RR) []dns.RR {
			return append(records, testpeer.Must(dns.NewRR("nothing."+origin+" 300 A 203.0.113.66")), testpeer.Must(dns.NewRR("www."+origin+" 300 A 203.0.113.66")))
		}},
	}
	for i := range map[bool]int{false: 1, true: 12}[*long] {
		zones = append(zones, &zone{name: fmt.Sprint("random", i), ragged: true, damage: atRandom})
	}
	for _, z := range zones {
		z.name += ".test."
		if z.algorithm == "" { // Knot signs many zones in the time that BIND's tools take to start.
			z.algorithm, z.byKnot = p256, z.options == nil
		}
		if z.denial == "" {
			z.denial = []string{"nsec", "nsec3", "optout"}[rng.IntN(3)]
		}
	}
	return zones
}

// A tree is a root, "test.", and the zones below that.
type tree struct {
	zones, unusual []*zone
	// files has the text of every zone by its name.
	files  map[string]string
	anchor *dns.DS
}

var (
	treeMu sync.Mutex
	signed *tree
)

// signedTree signs the tree once for all tests.
func signedTree(t *testing.T) *tree {
	t.Helper()
	treeMu.Lock()
	defer treeMu.Unlock()
	if signed != nil {
		return signed
	}
	rng := rand.New(rand.NewPCG(*seed, 0))
	tr := &tree{zones: plans(rng), unusual: unusualPlans(), files: map[string]string{}}
	texts := map[string]string{}
	for _, z := range tr.zones {
		other := tr.zones[rng.IntN(len(tr.zones))]
		if z.damage == nil && z.options == nil && z.spoilDS == nil || other == z || other.ragged { // Sound zones lead to sound ones.
			other = tr.zones[map[bool]int{true: 1}[z == tr.zones[0]]]
		}
		texts[z.name] = testpeer.Zone{Name: z.name, Records: content(other.name)}.Text()
		tr.files["open."+z.name] = testpeer.Zone{Name: "open." + z.name, Records: "www A 192.0.2.5"}.Text()
	}
	tr.files["plain.test."] = testpeer.Zone{Name: "plain.test.", Records: content("nsec.test.")}.Text()
	tr.files["open.plain.test."] = testpeer.Zone{Name: "open.plain.test."}.Text()
	tr.files["ipv4only.arpa."] = testpeer.Zone{Name: "ipv4only.arpa.", Records: "@ A 192.0.0.170"}.Text()
	for _, z := range tr.unusual {
		texts[z.name] = testpeer.Zone{Name: z.name, Records: content("nsec.test.") + z.more}.Text()
		tr.files["open."+z.name] = testpeer.Zone{Name: "open." + z.name, Records: "www A 192.0.2.5"}.Text()
	}
	all := slices.Concat(tr.zones, tr.unusual)
	signWithKnot(t, all, texts)

	inTest, inRoot := "plain NS ns\n", "test NS ns\n"
	for _, z := range all {
		if !z.byKnot {
			z.records = signWithBIND(t, z, texts[z.name])
		}
		if z.keys != nil {
			z.records = signedAnew(z.name, z.records, z.keys...)
		}
		if dns.IsSubDomain("test.", z.name) {
			inTest += z.delegation()
		} else {
			inRoot += z.delegation()
		}
		if z.damage != nil {
			z.records = z.damage(z.name, z.records)
		}
		tr.files[z.name] = textOf(z.records)
	}
	parent := signWithBIND(t, &zone{name: "test.", algorithm: "ED25519", denial: "nsec3"}, testpeer.Zone{Name: "test.", Records: inTest}.Text())
	root := signWithBIND(t, &zone{name: ".", algorithm: "ED25519"}, testpeer.Zone{Name: ".", Records: inRoot + dsOf(parent).String()}.Text())
	tr.files["test."], tr.files["."], tr.anchor = textOf(parent), textOf(root), dsOf(root)
	signed = tr
	return tr
}

// delegation returns the zone's lines in its parent.
func (z *zone) delegation() string {
	text := z.name + " NS ns\n"
	for _, k := range z.keys {
		text += k.record(z.name).ToDS(cmp.Or(z.digest, dns.SHA256)).String() + "\n"
	}
	for _, k := range z.spare {
		text += k.record(z.name).ToDS(dns.SHA256).String() + "\n"
	}
	ds := dsOf(z.records)
	if z.spoilDS != nil {
		ds = z.spoilDS(ds)
	}
	if ds != nil && z.keys == nil {
		text += ds.String() + "\n"
	}
	return text
}

func signWithBIND(t *testing.T, z *zone, text string) []dns.RR {
	t.Helper()
	denial := map[string][]string{"nsec3": {"-3", "ab", "-H", "2"}, "optout": {"-3", "-", "-H", "0", "-A"}}[z.denial]
	unsigned := testpeer.Zone{Name: z.name, File: testpeer.WriteFile(t, t.TempDir(), "zone", text)}
	signed, _ := unsigned.Signed(t, z.algorithm, append(denial, z.options...)...)
	return parse(t, testpeer.ReadFile(t, signed.File))
}

func signWithKnot(t *testing.T, zones []*zone, texts map[string]string) {
	t.Helper()
	dir, conf := t.TempDir(), "acl:\n  - id: local\n    address: 127.0.0.1\n    action: transfer\n"
	zones = slices.DeleteFunc(slices.Clone(zones), func(z *zone) bool { return !z.byKnot })
	for _, z := range zones {
		conf += fmt.Sprintf("policy:\n  - id: %s\n    algorithm: %s\n    nsec3: %t\n    nsec3-opt-out: %t\n    nsec3-iterations: 1\n    nsec3-salt-length: 0\n",
			z.name, strings.ToLower(z.algorithm), z.denial != "nsec", z.denial == "optout")
		conf += fmt.Sprintf("zone:\n  - domain: %s\n    file: %s\n    acl: local\n    dnssec-signing: on\n    dnssec-policy: %[1]s\n    zonefile-sync: -1\n    journal-content: none\n",
			z.name, testpeer.WriteFile(t, dir, z.name, texts[z.name]))
	}
	knot := testpeer.Knot(t, testpeer.Authority{Extra: conf})
	for _, z := range zones {
		knot.Await(t, z.name+" to be signed", func() bool {
			records, err := transfer(knot, new(dns.Msg).SetAxfr(z.name))
			z.records = records[:max(0, len(records)-1)]
			return err == nil
		})
	}
	knot.Kill()
}

// transfer returns the records that have come, and an error unless they are the whole.
func transfer(server *testpeer.Server, request *dns.Msg) (records []dns.RR, _ error) {
	envelopes, err := (&dns.Transfer{DialTimeout: waitLimit, ReadTimeout: waitLimit}).In(request, server.Addr.String())
	if err != nil {
		return nil, err
	}
	for e := range envelopes {
		records, err = append(records, e.RR...), e.Error
	}
	return records, err
}

func parse(t *testing.T, text string) (records []dns.RR) {
	t.Helper()
	parser := dns.NewZoneParser(strings.NewReader(text), ".", "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		records = append(records, rr)
	}
	if err := parser.Err(); err != nil {
		t.Fatal(err)
	}
	return records
}

func textOf(records []dns.RR) string {
	var text strings.Builder
	for _, rr := range records {
		// miekg/dns writes the class of an unknown type as a number.
		text.WriteString(strings.Replace(rr.String(), "CLASS1", "IN", 1) + "\n")
	}
	return text.String()
}

func dsOf(records []dns.RR) *dns.DS {
	for _, rr := range records {
		if key, ok := rr.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 {
			return key.ToDS(dns.SHA256)
		}
	}
	panic("the zone has no key-signing key")
}

func (tr *tree) anchorFile(t *testing.T) string {
	t.Helper()
	return testpeer.WriteFile(t, t.TempDir(), "anchors", tr.anchor.String()+"\n")
}

// serve starts one server for all the zones. NSD serves what the others would not load.
func (tr *tree) serve(t *testing.T) *testpeer.Server {
	t.Helper()
	var a testpeer.Authority
	dir := t.TempDir()
	for name, text := range tr.files {
		a.Zones = append(a.Zones, testpeer.Zone{Name: name, File: testpeer.WriteFile(t, dir, name+"zone", text)})
	}
	return testpeer.NSD(t, a)
}

// resolver starts Unbound before a server. Its options keep it from answering one
// question out of what it has learned from another.
func resolver(t *testing.T, server *testpeer.Server, options string) *testpeer.Server {
	t.Helper()
	const base = "aggressive-nsec: no\nharden-below-nxdomain: no\nqname-minimisation: no\ntrust-anchor-signaling: no\nval-max-restart: 0\n"
	return testpeer.Unbound(t, base+options, server.Addr.Addr().String()+"@"+server.Port())
}
