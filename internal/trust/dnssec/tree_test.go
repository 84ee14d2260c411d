package dnssec

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// These tests sign by hand what no honest signer would. Zones signed and served
// by BIND are tested through package keycache.

const (
	host    = "host.child.test."
	hostKey = host + " 300 KEY 512 3 15 AAAA"
)

var epoch = time.Unix(1_800_000_000, 0)

func record(t testing.TB, text string) dns.RR {
	t.Helper()
	rr, err := dns.NewRR(text)
	if err != nil {
		t.Fatal(err)
	}
	return rr
}

// A signer is a zone's key. Its signatures last a day from epoch, unless adjusted.
type signer struct {
	t       testing.TB
	key     *dns.DNSKEY
	private ed25519.PrivateKey
	adjust  func(*dns.RRSIG)
}

func newSigner(t testing.TB, zone, seed string) signer {
	hash := sha256.Sum256([]byte(zone + seed))
	private := ed25519.NewKeyFromSeed(hash[:])
	public := base64.StdEncoding.EncodeToString(private.Public().(ed25519.PublicKey))
	return signer{t: t, key: record(t, zone+" 7200 DNSKEY 257 3 15 "+public).(*dns.DNSKEY), private: private}
}

func (s signer) with(adjust func(*dns.RRSIG)) signer {
	s.adjust = adjust
	return s
}

func (s signer) ds() string { return s.key.ToDS(dns.SHA256).String() }

// sign returns an RRset followed by its signature.
func (s signer) sign(texts ...string) []dns.RR {
	var set []dns.RR
	for _, text := range texts {
		set = append(set, record(s.t, text))
	}
	sig := &dns.RRSIG{
		Hdr:       dns.RR_Header{Ttl: set[0].Header().Ttl},
		Algorithm: dns.ED25519, KeyTag: s.key.KeyTag(), SignerName: s.key.Hdr.Name,
		Inception: uint32(epoch.Unix()), Expiration: uint32(epoch.Add(24 * time.Hour).Unix()),
	}
	if s.adjust != nil {
		s.adjust(sig)
	}
	if err := sig.Sign(s.private, set); err != nil {
		s.t.Fatal(err)
	}
	return append(set, sig)
}

func endingIn(d time.Duration) func(*dns.RRSIG) {
	return func(sig *dns.RRSIG) { sig.Expiration = uint32(epoch.Add(d).Unix()) }
}

// renamed moves records to another owner, as a wildcard's are.
func renamed(owner string, records []dns.RR) []dns.RR {
	for _, rr := range records {
		rr.Header().Name = owner
	}
	return records
}

// A tree is the anchor "test." and its signed child. Any other query gets an
// empty reply.
type tree struct {
	t             testing.TB
	parent, child signer
	replies       map[string]*dns.Msg
	asked         []string
	now           time.Time
	validator     *Validator
}

func newTree(t testing.TB) *tree {
	tr := &tree{t: t, parent: newSigner(t, "test.", ""), child: newSigner(t, "child.test.", ""), now: epoch}
	tr.replies = map[string]*dns.Msg{"test. DNSKEY": {Answer: tr.parent.sign(tr.parent.key.String())}}
	tr.delegate()
	tr.anchor(tr.parent)
	return tr
}

func (tr *tree) anchor(at ...signer) {
	var anchors []dns.RR
	for _, s := range at {
		anchors = append(anchors, s.key)
	}
	var err error
	if tr.validator, err = New(anchors, func() time.Time { return tr.now }); err != nil {
		tr.t.Fatal(err)
	}
}

// delegate publishes the child's key and its DS, with more DNSKEY records.
func (tr *tree) delegate(more ...string) {
	tr.replies["child.test. DS"] = &dns.Msg{Answer: tr.parent.sign(tr.child.ds())}
	tr.replies["child.test. DNSKEY"] = &dns.Msg{Answer: tr.child.sign(append([]string{tr.child.key.String()}, more...)...)}
}

func (tr *tree) query(_ context.Context, name wire.Name, rrtype uint16) (*Reply, error) {
	question := name.String() + " " + dns.Type(rrtype).String()
	tr.asked = append(tr.asked, question)
	if m := tr.replies[question]; m != nil {
		return ParseReply(pack(tr.t, m))
	}
	return &Reply{}, nil
}

func pack(t testing.TB, m *dns.Msg) []byte {
	t.Helper()
	message, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return message
}

func (tr *tree) validate(name string, m *dns.Msg) (Result, error) {
	reply, err := ParseReply(pack(tr.t, m))
	if err != nil {
		return Result{}, err
	}
	return tr.validator.Validate(tr.t.Context(), Resolver{Fetch: QueryFunc(tr.query).Fetch}, wire.MustName(name), dns.TypeKEY, reply)
}

// expect checks a result: "present", "absent", "insecure", or words of an error.
func (tr *tree) expect(name string, m *dns.Msg, want string) {
	tr.t.Helper()
	got := "insecure"
	switch result, err := tr.validate(name, m); {
	case err != nil:
		got = err.Error()
	case len(result.Records) > 0:
		got = "present"
	case result.Secure:
		got = "absent"
	}
	if !strings.Contains(got, want) {
		tr.t.Errorf("got %q, want %q", got, want)
	}
}
