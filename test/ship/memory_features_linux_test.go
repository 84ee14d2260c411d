package ship

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The fixed limits of the features that are off by default.
const (
	issuerKeys        = 256
	rememberedTokens  = 16_384
	rememberedSubject = 512
	maxRevocations    = 60_000
	maxSeenKeys       = 8192
	watchedOwners     = 10_000
	cachedSimpleZones = 1024
	// Loaded proofs are as large as the operator's files. These have about 12,000 names in all.
	hostsPerZone = 10
)

const ownersDomain = "owners.proven.test."

var provenNames = wire.MustName("proven.test")

func simpleZone(i int) testpeer.Zone {
	z := testpeer.Zone{Name: fmt.Sprintf("zone%d.proven.test.", i)}
	for host := range hostsPerZone {
		z.Records += fmt.Sprintf("host%d A 192.0.2.1\n", host)
	}
	return z
}

// features turn on tokens, revocations and both provers. The proxy serves the proofs that it checks.
type features struct {
	settings testpeer.Settings
	issuer   *testpeer.Issuer
	// owner may sign every name in its domain.
	owner *sigzero.PrivateKey
}

func newFeatures(t *testing.T, client testpeer.Credential) *features {
	const zoneKey = 0x0101 // With the general bit.
	f := &features{issuer: testpeer.NewIssuer(t), owner: testpeer.Must(sigzero.GenerateKey(ownersDomain, zoneKey, sigzero.ED25519))}
	for range issuerKeys - 1 {
		f.issuer.Rotate()
	}
	dir, signer := t.TempDir(), simple.Signer{Key: client.Key.Signer().(ed25519.PrivateKey), Now: time.Now(), Lifetime: 24 * time.Hour}
	var proofs, anchors strings.Builder
	for i := range cachedSimpleZones {
		z := simpleZone(i)
		parsed := testpeer.Must(simple.ReadZone(testpeer.WriteFile(t, dir, z.Name+"zone", z.Text()), wire.MustName(z.Name)))
		testpeer.NoError(t, simple.WriteProofs(&proofs, testpeer.Must(signer.Sign(parsed))))
		fmt.Fprintln(&anchors, simple.AnchorLine(wire.MustName(z.Name), signer.Key.Public().(ed25519.PublicKey)))
	}
	f.settings = f.issuer.TrustedBy(testpeer.Settings{
		"STATE_DIR": t.TempDir(), "OWNER_SIGNED": ownersDomain, "TRUSTED_KEYS": testpeer.WriteFile(t, dir, "owner.key", f.owner.Public().String()),
		"SIMPLE_PROOFS": testpeer.WriteFile(t, dir, "proofs", proofs.String()), "SIMPLE_ANCHORS": testpeer.WriteFile(t, dir, "anchors", anchors.String()),
	}, "{job}.jobs.test")
	return f
}

// answer is the upstream's for the owners' names, and for the apexes of the Simple Secure DNS zones.
func (f *features) answer(m *wire.Message) []byte {
	reply, address := testpeer.Reply(m.Bytes, dns.RcodeSuccess), "\xc0\x00\x02\x01"
	switch name := m.QName(); m.QType {
	case dns.TypeSOA:
		return testpeer.Reply(m.Bytes, dns.RcodeSuccess, fmt.Sprintf("%[1]s 300 SOA ns.%[1]s hostmaster.%[1]s 1 3600 600 86400 60", name))
	case dns.TypeA:
		return withAnswer(reply, dns.TypeA, []byte(address))
	case datasig.TypeStored:
		record := wire.RR{Owner: string(name.Parent()), Type: dns.TypeA, Class: dns.ClassINET, TTL: 3600, Data: address}
		signature := testpeer.Must(datasig.Sign(f.owner, []wire.RR{record}, time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)))
		return withAnswer(reply, datasig.TypeStored, []byte(signature.Stored(name.Parent()).Data))
	}
	return reply
}

func (tr *trial) fillTokens() {
	tr.wantFull(`issuer_keys{domain="jobs.test."}`, issuerKeys)
	conn := testpeer.Must(tls.Dial("tcp", tr.at["tls"].String(), &tls.Config{RootCAs: tr.ca.Pool, ServerName: "dns.test"}))
	bearer := tr.client.In(wire.SIGZERO)
	tr.pipelineOn(testpeer.NewLine(tr.t, conn), rememberedTokens, func(i int) []byte {
		token := tr.features.issuer.Token(testpeer.Claims{"sub": fmt.Sprintf("%0*d", rememberedSubject, i), "job": fmt.Sprintf("%063d", i)})
		return bearer.SignWithToken(testpeer.Query("www."+zone, dns.TypeA), token)
	})
	tr.wantFull(`issuer_tokens_total{domain="jobs.test."}`, rememberedTokens)
}

// fillProvers gets NOERROR only for what is proven. A denial needs its zone's keys and SOA, which are kept.
func (tr *trial) fillProvers() {
	tr.pipeline(watchedOwners, func(i int) []byte {
		return testpeer.Query(fmt.Sprintf("h%d.%s%s", i, longLabels[5:], ownersDomain), dns.TypeA)
	})
	tr.pipeline(cachedSimpleZones, func(i int) []byte { return testpeer.Query(simpleZone(i).Name, dns.TypeTXT) })
	tr.report("provers")
}

// fillRevocations also sees that fillKeyCache has filled the list of keys seen, whose pages fill unevenly.
func (tr *trial) fillRevocations() {
	const batch = 10_000
	keys := func(args ...string) string {
		cmd := exec.Command(built(tr.t, "bin/sig0proxy"), append([]string{"keys"}, args...)...)
		cmd.Env = []string{"SIG0PROXY_STATE_DIR=" + tr.features.settings["STATE_DIR"]}
		out, err := cmd.CombinedOutput()
		if err != nil {
			tr.t.Fatalf("%v: %s", err, out[max(0, len(out)-1000):])
		}
		return string(out)
	}
	tr.Await(tr.t, "the keys seen to be stored", func() bool { return strings.Count(keys(), " looked-up ") >= maxSeenKeys*7/8 })
	for first := 0; first < maxRevocations; first += batch {
		var records strings.Builder
		for i := range batch {
			public, _, _ := ed25519.GenerateKey(rand.Reader) // It cannot fail.
			fmt.Fprintf(&records, "stolen%d.%s. KEY 512 3 15 %s\n", first+i, zone, base64.StdEncoding.EncodeToString(public))
		}
		keys("revoke", testpeer.WriteFile(tr.t, tr.t.TempDir(), "stolen.key", records.String()))
	}
	tr.wantFull("revoked_keys", maxRevocations)
}
