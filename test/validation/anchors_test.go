package validation

import (
	"crypto"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type zoneKey struct {
	dns.DNSKEY
	private crypto.Signer
}

func newZoneKey() zoneKey {
	k := zoneKey{DNSKEY: *testpeer.Must(dns.NewRR("test. 300 DNSKEY 257 3 15 AA==")).(*dns.DNSKEY)}
	k.private = testpeer.Must(k.Generate(256)).(crypto.Signer)
	if k.KeyTag() == 0 || k.revoked().KeyTag() == 0 { // miekg/dns does not sign with that tag.
		return newZoneKey()
	}
	return k
}

func (k zoneKey) revoked() *zoneKey {
	k.Flags |= dns.REVOKE
	return &k
}

func signedBy(set []dns.RR, keys ...*zoneKey) []dns.RR {
	all, now := slices.Clone(set), uint32(time.Now().Unix())
	for _, k := range keys {
		sig := &dns.RRSIG{Hdr: dns.RR_Header{Ttl: 300}, Algorithm: k.Algorithm, KeyTag: k.KeyTag(), SignerName: "test.", Inception: now - 9999, Expiration: now + 9999}
		if err := sig.Sign(k.private, set); err != nil {
			panic(err)
		}
		all = append(all, sig)
	}
	return all
}

// serving is the script of a zone with these keys, whose data the last one signs. Each
// key signs the key set.
func serving(keys ...*zoneKey) testpeer.Script {
	return func(p *testpeer.Packet) {
		reply := new(dns.Msg).SetReply(testpeer.Unpack(p.Bytes))
		switch q := reply.Question[0]; q.Qtype {
		case dns.TypeDNSKEY:
			for _, k := range keys {
				reply.Answer = append(reply.Answer, dns.Copy(&k.DNSKEY))
			}
			reply.Answer = signedBy(reply.Answer, keys...)
		case dns.TypeA:
			reply.Answer = signedBy([]dns.RR{testpeer.Must(dns.NewRR(q.Name + " 300 A 192.0.2.1"))}, keys[len(keys)-1])
		}
		p.Send(testpeer.Must(reply.Pack()))
	}
}

func TestAKeyRollIsFollowedWithAStateFolder(t *testing.T) {
	t.Parallel()
	old, next := new(newZoneKey()), new(newZoneKey())
	upstream, dir := testpeer.NewMock(t, serving(old, next)), t.TempDir()
	tr, file := &tree{anchor: old.ToDS(dns.SHA256)}, filepath.Join(dir, "anchors.json")
	web, staticWeb := testpeer.FreeAddr(t).String(), testpeer.FreeAddr(t).String()
	following := tr.validating(t, upstream.Addr, settings{"STATE_DIR": dir, "REPLAY_STORE": "memory", "HTTP_LISTEN": web})
	awaitMetric := func(web, line string) {
		t.Helper()
		testpeer.Eventually(t, line, func() bool { return strings.Contains(metrics(web), "\nsig0proxy_"+line+"\n") })
	}

	static := testpeer.Proxy(t, tr.validating(t, upstream.Addr, settings{"HTTP_LISTEN": staticWeb}))
	static.AwaitLog(t, "set STATE_DIR to follow key rolls")
	proxy := testpeer.Proxy(t, following)
	awaitMetric(web, "trust_anchor_new_keys 1")
	proxy.Stop()

	// Thirty days pass.
	text := regexp.MustCompile(`"until": "\d+`).ReplaceAllString(testpeer.ReadFile(t, file), `"until": "2000`)
	testpeer.WriteFile(t, dir, "anchors.json", text)
	proxy = testpeer.Proxy(t, following)
	proxy.AwaitLog(t, "a key has become a trust anchor")

	upstream.Follow(serving(old.revoked(), next))
	proxy.Signal(syscall.SIGHUP)
	proxy.AwaitLog(t, "a trust anchor has been revoked")
	expect(t, proxy, query("a.test.", dns.TypeA, false), "NOERROR AD")

	static.Signal(syscall.SIGHUP)
	awaitMetric(staticWeb, "trust_anchors_unmatched 1")
	static.AwaitLog(t, "a trust anchor does not match")
	expect(t, static, query("a.test.", dns.TypeA, false), "SERVFAIL (DNSKEY Missing)")

	// Whoever has the old key gains nothing, though TRUST_ANCHORS still names it.
	proxy.Stop()
	upstream.Follow(serving(old))
	expect(t, testpeer.Proxy(t, following), query("b.test.", dns.TypeA, false), "SERVFAIL (DNSKEY Missing)")

	testpeer.WriteFile(t, dir, "anchors.json", "{")
	testpeer.Contains(t, run(t, following, 1, "check"), "STATE_DIR", "anchors.json is damaged")
}
