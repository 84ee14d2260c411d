package sigzero_test

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strings"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestTheExampleOfTheMLDSADraft(t *testing.T) {
	records := map[uint16]dns.RR{}
	zone := dns.NewZoneParser(strings.NewReader(testpeer.ReadFile(t, "testdata/mldsa44.zone")), ".", "")
	for rr, ok := zone.Next(); ok; rr, ok = zone.Next() {
		records[rr.Header().Rrtype] = rr
	}
	published := testpeer.Must(sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: *records[dns.TypeDNSKEY].(*dns.DNSKEY)}))

	var seed [mldsa44.SeedSize]byte
	for i := range seed {
		seed[i] = byte(i)
	}
	public, private := mldsa44.NewKeyFromSeed(&seed)
	if made := testpeer.Must(sigzero.NewPublicKey("example.com", 257, sigzero.MLDSA44, public)); !made.Equal(published) || made.Tag() != 59829 {
		t.Errorf("the seed gives another key, with tag %d", made.Tag())
	}

	// RFC 4034, 3.1.8.1: the RRSIG's data without its signature, and then the RRset.
	pack := func(rr dns.RR) []byte {
		b := make([]byte, dns.Len(rr))
		return b[:testpeer.Must(dns.PackRR(rr, b, 0, nil, false))]
	}
	rrsig := records[dns.TypeRRSIG].(*dns.RRSIG)
	signature := testpeer.Must(base64.StdEncoding.DecodeString(rrsig.Signature))
	rrsig.Signature = ""
	data := slices.Concat(pack(rrsig)[len("\x07example\x03com\x00")+10:], pack(records[dns.TypeMX]))
	key := published.Key().(sigzero.MLDSA44PublicKey)
	if !key.Verify(data, signature) {
		t.Error("the draft's signature does not verify")
	}
	if key.Verify(data[1:], signature) || key.Verify(data, signature[1:]) || key.Verify(data, append(signature, 0)) || key[1:].Verify(data, signature) {
		t.Error("other data, or a signature or key of another length, verifies")
	}

	signer := signerOf(testpeer.Must(sigzero.NewPrivateKey(published, private)), sigzero.SIG0)
	if bytes.Equal(testpeer.Must(signer.SignRequest(query())), testpeer.Must(signer.SignRequest(query()))) {
		t.Error("signing is not hedged")
	}
}

// mldsaVector has the same key, and signs the same data, in every process.
func mldsaVector(scheme sigzero.Scheme) vector {
	public, private := mldsa44.NewKeyFromSeed(new([mldsa44.SeedSize]byte))
	key := testpeer.Must(sigzero.NewPublicKey("pq.example.test", sigzero.FlagsHost, sigzero.MLDSA44, public))
	signer := signerOf(testpeer.Must(sigzero.NewPrivateKey(key, private)), scheme)
	return vector{Now: epoch().Unix(), Keys: []string{key.String()}, Message: testpeer.Must(signer.SignRequest(testpeer.WithID(query(), 1)))}
}
