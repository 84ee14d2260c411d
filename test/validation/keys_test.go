package validation

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"encoding/base64"
	"io"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A key is a zone's key of a kind that the signers here do not make. Unbound checks its RSA signatures.
type key struct {
	algorithm uint8
	public    []byte
	sign      func(data []byte) []byte
}

var (
	f4 = big.NewInt(1<<16 + 1)
	f5 = big.NewInt(1<<32 + 1)
)

func rsaKey(algorithm uint8, bits int, e *big.Int) key {
	var n, d *big.Int
	for one := big.NewInt(1); d == nil; {
		p, q := testpeer.Must(rand.Prime(rand.Reader, bits/2)), testpeer.Must(rand.Prime(rand.Reader, bits/2))
		n = new(big.Int).Mul(p, q)
		d = new(big.Int).ModInverse(e, p.Mul(p.Sub(p, one), q.Sub(q, one)))
	}
	hash := dns.AlgorithmToHash[algorithm]
	prefix := map[crypto.Hash]string{crypto.SHA1: "MCEwCQYFKw4DAhoFAAQU", crypto.SHA256: "MDEwDQYJYIZIAWUDBAIBBQAEIA=="}[hash]
	return key{algorithm, slices.Concat([]byte{byte(len(e.Bytes()))}, e.Bytes(), n.Bytes()), func(data []byte) []byte {
		h := hash.New()
		h.Write(data)
		info := h.Sum(testpeer.Must(base64.StdEncoding.DecodeString(prefix)))
		block := new(big.Int).SetBytes(slices.Concat([]byte{1}, bytes.Repeat([]byte{0xff}, bits/8-3-len(info)), []byte{0}, info))
		return block.Exp(block, d, n).FillBytes(make([]byte, bits/8))
	}}
}

func mldsaKey() key {
	private := testpeer.Must(sigzero.GenerateKey("mldsa.test", 257, sigzero.MLDSA44))
	return key{uint8(sigzero.MLDSA44), private.Public().Data()[4:], func(data []byte) []byte {
		return testpeer.Must(private.Signer().Sign(nil, data, crypto.Hash(0)))
	}}
}

func (k key) record(origin string) *dns.DNSKEY {
	return &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: origin, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 300},
		Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: k.algorithm, PublicKey: base64.StdEncoding.EncodeToString(k.public),
	}
}

func (key) Public() crypto.PublicKey { return nil }

// Sign is called as if for Ed25519, since miekg/dns then hands over the data itself.
func (k key) Sign(_ io.Reader, data []byte, _ crypto.SignerOpts) ([]byte, error) {
	data[2] = k.algorithm // RFC 4034, 3.1
	return k.sign(data), nil
}

// signedAnew returns a signed zone with other keys, each of which signs every RRset.
func signedAnew(origin string, records []dns.RR, keys ...key) []dns.RR {
	var all, old []dns.RR
	for _, k := range keys {
		all = append(all, k.record(origin))
	}
	for _, rr := range records {
		if rr.Header().Rrtype == dns.TypeRRSIG {
			old = append(old, rr)
		} else if rr.Header().Rrtype != dns.TypeDNSKEY {
			all = append(all, rr)
		}
	}
	for _, model := range old {
		set := slices.DeleteFunc(slices.Clone(all), func(rr dns.RR) bool {
			return rr.Header().Name != model.Header().Name || rr.Header().Rrtype != covered(model)
		})
		for _, k := range keys {
			sig := *model.(*dns.RRSIG)
			sig.Algorithm, sig.KeyTag = dns.ED25519, k.record(origin).KeyTag()
			if err := sig.Sign(k, set); err != nil {
				panic(err)
			}
			sig.Algorithm = k.algorithm
			all = append(all, &sig)
		}
	}
	soa := slices.IndexFunc(all, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeSOA })
	all[0], all[soa] = all[soa], all[0]
	return all
}

// unusualPlans are sound zones, with keys or DS records that few zones have.
func unusualPlans() []*zone {
	sha1, sha256 := rsaKey(dns.RSASHA1NSEC3SHA1, 1024, f4), rsaKey(dns.RSASHA256, 1024, f4)
	long := new(big.Int).SetBit(big.NewInt(1), 1000, 1)
	zones := []*zone{
		{name: "exponent.test.", keys: []key{rsaKey(dns.RSASHA256, 1024, f5)}},
		{name: "longexponent.test.", keys: []key{rsaKey(dns.RSASHA256, 1024, long)}},
		{name: "short.test.", keys: []key{rsaKey(dns.RSASHA256, 512, f4)}},
		{name: "spare.test.", keys: []key{sha1}, spare: []key{sha256}},
		{name: "sparedigest.test.", keys: []key{sha256}, spare: []key{rsaKey(dns.RSASHA256, 1024, f5)}, digest: dns.SHA1},
		{name: "both.test.", keys: []key{sha1, sha256}, more: "tobroken CNAME www.broken.test."},
		{name: "mldsa.test.", keys: []key{mldsaKey()}},
		{name: "badsha1.test.", keys: []key{sha1}, damage: each("www", dns.TypeA, missign)},
		// The root signs this special-use name, below an empty non-terminal.
		{name: "corp.internal."},
		{name: "shortfirst.test.", keys: []key{rsaKey(dns.RSASHA256, 512, f4), rsaKey(dns.RSASHA256, 1024, f5), rsaKey(dns.RSASHA256, 512, f5)}},
		{name: "broken.test.", damage: each("@", dns.TypeDNSKEY, missign), more: "tosha1 CNAME www.badsha1.test.\ntobadsig CNAME www.badsig.test."},
	}
	for i, z := range zones {
		z.byKnot, z.algorithm, z.denial = true, "ED25519", []string{"nsec", "nsec3"}[i%2]
	}
	return zones
}

func TestALongExponentServesAsAnAnchorAndAsAKEY(t *testing.T) {
	t.Parallel()
	zone := signedTree(t).unusual[0]
	k := zone.keys[0]
	anchor := k.record(zone.name)

	validator := testpeer.Must(dnssec.New([]dns.RR{anchor}, time.Now))
	keys := slices.DeleteFunc(slices.Clone(zone.records), func(rr dns.RR) bool { return covered(rr) != dns.TypeDNSKEY })
	reply := testpeer.Must(dnssec.ParseReply(testpeer.Must((&dns.Msg{Answer: keys}).Pack())))
	if set, err := validator.ReadKeySet(wire.MustName(zone.name), reply); err != nil || len(set.Trusted) != 1 {
		t.Errorf("its rolls cannot be followed: %+v, %v", set, err)
	}

	record := &dns.KEY{DNSKEY: *anchor}
	record.Hdr.Rrtype, record.Flags = dns.TypeKEY, sigzero.FlagsHost
	now := uint32(time.Now().Unix())
	sig := &dns.SIG{RRSIG: dns.RRSIG{Algorithm: dns.ED25519, KeyTag: record.KeyTag(), SignerName: zone.name, Inception: now - 100, Expiration: now + 200}}
	request := query(www, dns.TypeA, false)
	signed := testpeer.Must(sig.Sign(k, request))
	signed[request.Len()+11+2] = k.algorithm // After the root's name and the fixed fields.
	message := testpeer.Must(new(sigzero.Verifier).ParseRequest(signed))
	if _, err := message.VerifyAny(testpeer.Must(sigzero.PublicKeyFromRecord(record))); err != nil {
		t.Errorf("its SIG(0) fails: %v", err)
	}
}
