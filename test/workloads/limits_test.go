package workloads

import (
	"encoding/base64"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func withHeader(token, header string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(header)) + token[strings.IndexByte(token, '.'):]
}

// forged has the claims of one token, and the signature of another.
func forged(issuer *testpeer.Issuer) string {
	a, b := issuer.Token(web), issuer.Token(web)
	return a[:strings.LastIndexByte(a, '.')] + b[strings.LastIndexByte(b, '.'):]
}

func TestEachBadTokenGetsItsTrueReason(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, agree)
	g := newGateway(t, upstream.Addr, settings{"ISSUERS_0_REQUIRE": "namespace=shop"})
	issue, now, line := g.issuer.Token, time.Now().Unix(), g.dial(t)
	for _, c := range []struct{ token, reason, text string }{
		{issue(web.With("exp", now-1)), "token_expired", "has expired"},
		{issue(web.With("iat", now-26*3600)), "token_too_old", "too old"},
		{issue(web.With("iat", now+600)), "token_not_yet_valid", "not valid yet"},
		{issue(web.With("nbf", now+600)), "token_not_yet_valid", "not valid yet"},
		{issue(web.With("pad", strings.Repeat("x", 8192))), "token_too_large", "too large"},
		{issue(web.With("aud", "other.example.test")), "token_audience", "another audience"},
		{issue(web.With("iss", "other")), "token_issuer", "issuer is not trusted"},
		{issue(web.With("exp", nil)), "token_claim", "claim"},
		{issue(web.With("iat", nil)), "token_claim", "claim"},
		{issue(web.With("sub", nil)), "token_claim", "claim"},
		{issue(testpeer.ServiceAccount("lab", "web")), "token_claim", "claim"},
		{withHeader(issue(web), `{"alg":"none"}`), "token_algorithm", "unsigned"},
		{withHeader(issue(web), `{"alg":"HS256"}`), "token_algorithm", "algorithm"},
		{testpeer.NewIssuer(t).Token(web.With("iss", g.issuer.URL)), "token_unknown_key", "not one of its issuer's"},
		{forged(g.issuer), "token_bad_signature", "signature is wrong"},
		{"no.token.here", "token_malformed", "malformed"},
	} {
		testpeer.Contains(t, testpeer.Why(line.Expect(bearing(c.token, addText(webName)), "NOTAUTH BADKEY")), c.text)
		g.AwaitLog(t, `"reason":"`+c.reason+`"`)
		expectNoToken(t, "the log", g.TakeLog(), c.token)
	}
	altered := bearing(issue(web), addText(webName))
	altered[wire.HeaderSize+1] ^= 0x20
	line.Expect(altered, "NOTAUTH BADSIG")
	owner, other := testpeer.NewCredential("a.test", wire.SIGZERO), testpeer.NewCredential("b.test", wire.SIGZERO)
	carrying := owner.SignWithToken(testpeer.Query(webName, dns.TypeA), issue(web))
	line.Expect(other.Sign(testpeer.Unsigned(carrying)), "REFUSED BADKEY")
	line.Expect(other.Sign(carrying), "FORMERR")
	if n := len(upstream.Requests()); n > 0 {
		t.Errorf("%d requests went upstream", n)
	}

	stale := g.sidecar("tls", g.issuer.TokenFile(t, web.With("exp", now-1)))
	expectUnready(t, stale, "the token has expired")
	out, _ := run(t, stale, "", "check")
	testpeer.Contains(t, out, "it refuses our token: the token has expired")
}

func TestTokensAndKeysStayApart(t *testing.T) {
	t.Parallel()
	impostor, stranger := testpeer.NewCredential(webName, wire.SIG0), testpeer.NewCredential("prod."+zone, wire.SIG0)
	bind, tsig := startBIND(t, impostor.Key.Public().String())
	g := newGateway(t, bind.Addr, tsig, settings{
		"KEY_ZONES": zone, "STATE_DIR": t.TempDir(), "ISSUERS_0_IDENTITY": "{serviceaccount}.{namespace}.prod.example.test",
		"ISSUERS_1_URL": "ci", "ISSUERS_1_KEYS": testpeer.WriteFile(t, t.TempDir(), "keys", `{"keys":[]}`),
		"ISSUERS_1_AUDIENCE": "x", "ISSUERS_1_IDENTITY": "{job}.ci.build.example.test",
		"POLICY": `deny * name locked.` + webName + `; grant * zonesub; grant *.example.test subdomain shared.example.test;
			grant *.prod.example.test selfsub . ANY; claim 127.0.0.0/8 example.test;`,
	})
	token, line := g.issuer.Token(web), g.dial(t)
	addKey := func(c testpeer.Credential, name string) []byte {
		return testpeer.Update(zone, "add "+name+" 60"+strings.TrimPrefix(c.Key.Public().String(), c.Name))
	}
	free, builder := testpeer.NewCredential("free."+zone, wire.SIG0), testpeer.NewCredential("build."+zone, wire.SIG0)
	for _, request := range [][]byte{
		bearing(token, addText("www")), bearing(token, addText("x.shared")), bearing(token, addText("locked."+webName)),
		bearing(token, addKey(free, "key."+webName)), bearing(token, testpeer.Update(zone, "delete "+webName)),
		free.SignWithToken(addKey(free, free.Name), token), builder.Sign(addKey(builder, builder.Name)),
	} {
		if status := testpeer.Status(line.Send(request).Receive()); !strings.HasPrefix(status, "REFUSED") {
			t.Errorf("%s to:\n%s", status, testpeer.Unpack(testpeer.Unsigned(request)).Ns)
		}
	}
	testpeer.Contains(t, testpeer.Why(line.Expect(impostor.Sign(testpeer.WithEDNS(addText(webName), 1232)), "NOTAUTH")), "only a token")
	line.Expect(stranger.Sign(addKey(stranger, stranger.Name)), "NOTAUTH")
	if serial := testpeer.MustDig(t, bind.Addr, zone, "SOA", "+short"); !strings.Contains(serial, " 1 3600") {
		t.Errorf("the zone has changed: %s", serial)
	}
	line.Expect(bearing(token, addText("a."+webName)), "NOERROR")
	line.Expect(bearing(token, testpeer.Update(zone, "delete a."+webName)), "NOERROR")
	line.Expect(free.Sign(addKey(free, free.Name)), "NOERROR")
	testpeer.Contains(t, g.Log(), "no grant is for an identity within ci.build.example.test.")
}

// The issuer's key is withdrawn, which a test can time exactly. The same check ends a token that expires.
func TestAuthorityEndsInTheMiddleOfARequest(t *testing.T) {
	t.Parallel()
	held, issuer := make(chan *testpeer.Packet, 4), testpeer.NewIssuer(t)
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { held <- p })
	keys := testpeer.WriteFile(t, t.TempDir(), "keys.json", issuer.JWKS())
	g := startGateway(t, issuer, upstream.Addr, settings{
		"ISSUERS_0_KEYS": keys, "ISSUERS_0_CA_FILE": "", "POLICY": "grant *.prod.example.test selfsub .; grant " + webName + " transfer example.test;",
	})
	token, transfer, update := issuer.Token(web), g.dial(t), g.dial(t)
	transfer.Send(bearing(token, testpeer.Query(zone, dns.TypeAXFR)))
	source := <-held
	source.Send(testpeer.Reply(source.Bytes, dns.RcodeSuccess, testpeer.SOA(zone, 1)))
	transfer.Receive()
	update.Send(bearing(token, testpeer.Update(zone, "delete "+webName))) // The policy has to ask about that.
	question := <-held

	issuer.Rotate()
	issuer.Withdraw()
	testpeer.ReplaceFile(t, keys, issuer.JWKS())
	g.AwaitLog(t, `"reloaded"`)

	source.Send(testpeer.Reply(source.Bytes, dns.RcodeSuccess, "secret."+zone+" 60 TXT secret", testpeer.SOA(zone, 1)))
	if reply := transfer.Receive(); wire.Rcode(reply) != dns.RcodeNotAuth || wire.Count(reply, wire.Answer) > 0 {
		t.Errorf("the transfer went on: %s", testpeer.Status(reply))
	}
	deny := func(p *testpeer.Packet) {
		soa := testpeer.Must(dns.NewRR(testpeer.SOA(zone, 1)))
		p.Send(testpeer.WithRecord(testpeer.Reply(p.Bytes, dns.RcodeNameError), wire.Authority, soa))
	}
	upstream.Follow(deny)
	deny(question)
	if status := testpeer.Status(update.Receive()); status != "NOTAUTH BADKEY" {
		t.Errorf("the update got %s", status)
	}
	update.Expect(bearing(token, addText(webName)), "NOTAUTH BADKEY")
	for _, p := range upstream.Requests() {
		if wire.Opcode(p.Bytes) == dns.OpcodeUpdate {
			t.Error("an update went upstream")
		}
	}
}

func TestForgedTokensSpendOnlyTheirSourcesBudget(t *testing.T) {
	t.Parallel()
	g := newGateway(t, testpeer.NewMock(t, agree).Addr, settings{"CRYPTO_RATE_PER_SOURCE": "20"})
	forger := g.dial(t)
	for n := 0; !strings.Contains(testpeer.Why(forger.Send(bearing(forged(g.issuer), addText(webName))).Receive()), "too much public-key work"); n++ {
		if n == 5 { // Without the fine, it would have more.
			t.Fatal("the forger is still served")
		}
	}
	g.dialFrom(t, "127.0.0.2").Expect(bearing(g.issuer.Token(web), addText(webName)), "NOERROR")
}

func TestExplainKnowsTokens(t *testing.T) {
	t.Parallel()
	rules := testpeer.WriteFile(t, t.TempDir(), "policy", "grant * zonesub; pass 127.0.0.0/8 example.test; grant *.prod.example.test selfsub . ANY;")
	explain := func(change, signer string) string {
		out, _ := run(t, nil, change+"\nsend\n", "update", "--explain", "--policy", rules, "--zone", zone, "--from", "127.0.0.1", "--identity", template, "--signer", signer)
		return out
	}
	testpeer.Contains(t, explain("delete www."+zone+" A", "admin."+zone), "GRANTED")
	testpeer.Contains(t, explain("delete www."+zone+" A", webName), "REFUSED", "no rule matches")
	testpeer.Contains(t, explain("delete "+webName+" KEY", webName), "REFUSED", "a token cannot change KEY records")
	testpeer.Contains(t, explain("delete "+webName+" A", "shop.prod."+zone), "no token gets that name")
}

func TestWrongSettingsSayWhatToChange(t *testing.T) {
	t.Parallel()
	issuer := testpeer.NewIssuer(t)
	token, host := issuer.Token(web), testpeer.NewCredential("gateway.test", wire.SIGZERO)
	file := testpeer.WriteFile(t, t.TempDir(), "token", token)
	base := issuer.TrustedBy(testpeer.Merged(host.AsHost(t), settings{"LISTEN": "tls://127.0.0.1:1", "UPSTREAM": "tls://127.0.0.1:2"}), template)
	for want, change := range map[string]settings{
		"AUDIENCE: it is required":      {"ISSUERS_0_AUDIENCE": ""},
		"only from an https:// URL":     {"ISSUERS_0_URL": "http://127.0.0.1:1"},
		"only in a pod":                 {"ISSUERS_0_URL": "kubernetes"},
		"must end in a domain":          {"ISSUERS_0_IDENTITY": "a.{sub}"},
		"each label must be one":        {"ISSUERS_0_IDENTITY": "{a}-{b}.test"},
		"is not CLAIM=VALUE":            {"ISSUERS_0_REQUIRE": "owner="},
		"has only commas":               {"ISSUERS_0_REQUIRE": ","},
		"number the issuers":            {"ISSUERS_3_URL": "x"},
		"overlaps that of":              issuer.TrustedBy(maps.Clone(base), "{sub}.example.test"),
		"contains the key":              testpeer.Trusting(t, testpeer.NewCredential(webName, wire.TSIG)),
		"register or claim rule":        {"POLICY": "claim 127.0.0.0/8 x.prod.example.test;", "STATE_DIR": t.TempDir()},
		"tokens come only over":         {"LISTEN": "127.0.0.1:1"},
		"a token is a secret":           {"UPSTREAM_TOKEN_FILE": file, "UPSTREAM": "tls://127.0.0.1:2,127.0.0.1:3"},
		"only with a SIG(0) or SIGZERO": {"UPSTREAM_TOKEN_FILE": file, "UPSTREAM_SIGN": "none"},
		"not the token itself":          {"UPSTREAM_TOKEN_FILE": token},
		"holds no token":                {"UPSTREAM_TOKEN_FILE": base["HOST_KEY"]},
	} {
		out, err := run(t, testpeer.Merged(base, change), "", "check", "--offline")
		testpeer.Contains(t, fmt.Sprint(out, err), want, "exit status")
		expectNoToken(t, "a message", out, token)
	}
	out, _ := run(t, nil, "", "query", "@tcp://127.0.0.1:1", "--token-file", file, webName)
	testpeer.Contains(t, out, "a token is a secret")
}
