package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	edHeader = `{"alg":"EdDSA"}`
	// bubbleTime is the time in a synctest bubble. goodPayload is in time then.
	bubbleTime  = 946684800
	goodPayload = `{"iss":"https://issuer.test","aud":"gateway.example.test","sub":"system:serviceaccount:shop:web",` +
		`"iat":946684800,"exp":946685400,"job":"Build/1","protected":true}`
)

// identify runs at bubbleTime.
func identify(t *testing.T, s *Issuers, token string) (id *Identity, err error) {
	synctest.Test(t, func(t *testing.T) { id, err = s.Identify(t.Context(), []byte(token), new(tally)) })
	return id, err
}

// decodeParts gives the same for each spelling of a token, since base64 has several.
func decodeParts(token string) (parts []string) {
	for part := range strings.SplitSeq(token, ".") {
		decoded, _ := base64.RawURLEncoding.DecodeString(part)
		parts = append(parts, string(decoded))
	}
	return parts
}

// Only what the issuer has signed is accepted, and a refusal has a reason and does not quote the token.
func FuzzIdentify(f *testing.F) {
	genuine := signed(edHeader, goodPayload)
	rest := genuine[strings.IndexByte(genuine, '.'):]
	f.Add(genuine)
	for _, header := range []string{
		`{"alg":"none"}`, `{"alg":"HS256"}`, `{"alg":"EdDSA","kid":"k"}`, `{"alg":"EdDSA","b64":false,"crit":["b64"]}`,
		toJSON(members{"alg": "EdDSA", "jwk": jwkOf(fixedKey.Public(), nil), "x5c": []string{}}),
	} {
		f.Add(base64URL(header) + rest)
	}
	s, signature := trustingFixed(f, jwkOf(fixedKey.Public(), nil)), genuine[strings.LastIndexByte(genuine, '.'):]
	reasons := []error{ErrTooLarge, ErrMalformed, ErrAlgorithm, ErrIssuer, ErrUnknownKey, ErrSignature}
	f.Fuzz(func(t *testing.T, token string) {
		id, err := identify(t, s, token)
		switch {
		case err == nil:
			if !slices.Equal(decodeParts(token), decodeParts(genuine)) || id.Name != wire.MustName("web.a.test") {
				t.Errorf("a forgery gets the name %s", id.Name)
			}
		case token == genuine, strings.Contains(err.Error(), signature),
			!slices.ContainsFunc(reasons, func(reason error) bool { return errors.Is(err, reason) }):
			t.Errorf("it is refused with: %v", err)
		}
	})
}

// decodeLabel is the reverse of the manual's encoding.
func decodeLabel(label string) string {
	encoded, is := strings.CutPrefix(label, "x--")
	if !is {
		return label
	}
	value, _ := url.PathUnescape(strings.ReplaceAll(encoded, "-", "%"))
	return value
}

// Whatever an issuer signs, a token that is accepted keeps the manual's rules, as another JSON parser reads it.
func FuzzClaims(f *testing.F) {
	f.Add(goodPayload)
	for _, change := range [][2]string{
		{`"gateway.example.test"`, `["a","gateway.example.test"]`}, {`"aud"`, `"AUD"`}, {`issuer.test`, `issuer.test/`},
		{`946685400`, `946684800`}, {`946685400`, `1e18`}, {`946685400`, `null`}, {`"iat":946684800`, `"iat":946677599`},
		{`"iat":946684800`, `"iat":946684861`}, {`"iat"`, `"nbf":946684861,"iat"`}, {`"iat"`, `"nbf":1e19,"iat"`},
		{`true`, `"true"`}, {`true`, `false`}, {`Build/1`, `x--a`}, {`Build/1`, `\ud800`}, {`"job"`, `"job":"a","job"`},
		{`shop:web`, `lab:web`}, {`shop:web`, `shop:web:1`},
	} {
		f.Add(strings.Replace(goodPayload, change[0], change[1], 1))
	}
	config := configOf(f, fixedIssuer, "a.test")
	config.Identity, config.Require = mustTemplate(f, "{job}.{serviceaccount}.a.test"), Requirements{{"namespace", "shop"}, {"protected", "true"}}
	s := trustingSet(f, config, setOf(jwkOf(fixedKey.Public(), nil)))
	f.Fuzz(func(t *testing.T, payload string) {
		id, err := identify(t, s, signed(edHeader, payload))
		if err != nil {
			if payload == goodPayload {
				t.Fatal(err)
			}
			return
		}
		var c members
		decoder := json.NewDecoder(strings.NewReader(payload))
		decoder.UseNumber() // A claim that we ignore may be too large for a float.
		testpeer.NoError(t, decoder.Decode(&c))
		fromNow := func(claim string) time.Duration {
			number, _ := c[claim].(json.Number)
			seconds, _ := number.Float64()
			return time.Unix(int64(seconds), 0).Sub(time.Unix(bubbleTime, 0))
		}
		audiences, _ := c["aud"].([]any)
		labels := strings.Split(id.Name.String(), ".")
		for rule, holds := range map[string]bool{
			"iss":     c["iss"] == fixedIssuer,
			"aud":     c["aud"] == testpeer.Audience || slices.Contains(audiences, any(testpeer.Audience)),
			"exp":     fromNow("exp") > 0,
			"iat":     -config.MaxAge <= fromNow("iat") && fromNow("iat") <= s.skew,
			"nbf":     fromNow("nbf") <= s.skew,
			"REQUIRE": c["protected"] == true || c["protected"] == "true",
			"job":     c["job"] == decodeLabel(labels[0]),
			"sub":     c["sub"] == "system:serviceaccount:shop:"+decodeLabel(labels[1]),
			"domain":  id.Name.Parent().Parent() == wire.MustName("a.test"),
		} {
			if !holds {
				t.Errorf("it gets the name %s, against the rule for %s", id.Name, rule)
			}
		}
	})
}

// Under any template, a name is valid, lies at the template's depth in its domain, and gives its values back.
func FuzzTemplate(f *testing.F) {
	f.Add("{a}.{b}.Example.test", "web-1", "acme/Web")
	f.Add("_x.{a}.y.{https://ci.test/job}.test.", "x--a", "a.b")
	f.Add("{a}.{a}.{a}.{a}.test", strings.Repeat("a", 62), "")
	f.Add("fixed.test", "", "")
	f.Fuzz(func(t *testing.T, text, a, other string) {
		var template Template
		if template.UnmarshalText([]byte(text)) != nil {
			return
		}
		value := func(claim string) string { return map[bool]string{true: a, false: other}[claim == "a"] }
		name, err := template.fill(value)
		if err != nil {
			return
		}
		if parsed, err := wire.ParseName(name.String()); err != nil || parsed != name || !template.Makes(name) {
			t.Fatalf("%s is not a name of the template, in lower case: %v", name, err)
		}
		for _, l := range template.labels {
			if label := string(name[1 : 1+name[0]]); l.claim != "" && decodeLabel(label) != value(l.claim) {
				t.Errorf("%q has the label %s", value(l.claim), label)
			}
			name = name.Parent()
		}
		if name != template.Domain() {
			t.Errorf("it ends in %s", name)
		}
	})
}

// No part of REQUIRE is lost, and none is met by a token that lacks its claim.
func FuzzRequirements(f *testing.F) {
	f.Add("repository_owner_id=1234, ref = refs/heads/a=b,,")
	f.Add("a=,b")
	f.Fuzz(func(t *testing.T, text string) {
		var all Requirements
		if all.UnmarshalText([]byte(text)) != nil {
			return
		}
		var written string
		for _, r := range all {
			written += r.Claim + "=" + r.Value + ","
			if new(claims).meets(r) {
				t.Errorf("a token without claims meets %q", r)
			}
		}
		bare := func(s string) string { return strings.Join(strings.Fields(strings.ReplaceAll(s, ",", " ")), "") }
		if bare(written) != bare(text) {
			t.Errorf("it is read as %q", all)
		}
	})
}

// A document cannot speak for another issuer, lead away from HTTPS, or send the gateway's own token elsewhere.
func FuzzDiscovery(f *testing.F) {
	f.Add(`{"issuer":"https://issuer.test","jwks_uri":"https://keys.test/k","claims_supported":["sub"]}`)
	f.Add(`{"issuer":"https://issuer.test/","jwks_uri":"https://\"api.test\":443/openid/v1/jwks"}`)
	f.Add(`{"issuer":"https://issuer.test","jwks_uri":"http://keys.test/k"}`)
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := (fetcher{}).readDocument(fixedIssuer, []byte(text)); err == nil {
			if keys, err := url.Parse(d.Keys); d.Issuer != fixedIssuer || err == nil && keys.Scheme != "https" {
				t.Errorf("an issuer gives %+v", d)
			}
		}
		d, err := fetcher{cluster: new(Cluster)}.readDocument("https://api.test", []byte(text))
		if err == nil && (d.Issuer == "" || d.Keys != "https://api.test/openid/v1/jwks") {
			t.Errorf("a cluster gives %+v", d)
		}
	})
}

// usable reports whether a key is public, strong, and one that the standard library verifies with.
func usable(key any) bool {
	switch key := key.(type) {
	case ed25519.PublicKey:
		return len(key) == ed25519.PublicKeySize
	case *ecdsa.PublicKey:
		_, err := key.ECDH()
		return err == nil
	case *rsa.PublicKey:
		err := rsa.VerifyPKCS1v15(key, 0, []byte{1}, make([]byte, key.Size()))
		return errors.Is(err, rsa.ErrVerification) && key.N.BitLen() >= 2048 && key.N.BitLen() <= 4096
	}
	return false
}

// Each key that is kept is usable and has a price, and nothing in a set spoils another key of it.
func FuzzKeySet(f *testing.F) {
	curve := testpeer.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), slices.Repeat([]byte{1}, 32)))
	for _, key := range []members{
		jwkOf(curve.Public(), members{"kid": "k", "alg": "ES256", "use": "sig", "x5c": []string{""}}), jwkOf(curve, nil),
		jwkOf(fixedKey.Public(), members{"x5t": "AA=="}), jwkOf([]byte("secret"), nil),
		rsaJWK(2048, 65537), rsaJWK(2048, 4), rsaJWK(1024, 3), {"kty": "AKP", "alg": "ML-DSA-44"},
	} {
		f.Add(setOf(key))
	}
	last := toJSON(jwkOf(fixedKey.Public(), members{"kid": "last"}))
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := parseKeys([]byte(text))
		for _, key := range keys {
			if !usable(key.jwk.Key) || key.cost < 1 || key.mayHaveSigned(&jose.Header{Algorithm: "HS256"}) {
				t.Errorf("it keeps %+v", key)
			}
		}
		var set struct{ Keys []json.RawMessage }
		if err != nil && !errors.Is(err, errNoUsableKey) || json.Unmarshal([]byte(text), &set) != nil || len(set.Keys) == maxKeys {
			return
		}
		more, err := parseKeys([]byte(toJSON(members{"keys": append(set.Keys, json.RawMessage(last))})))
		if err != nil || len(more) != len(keys)+1 || more[len(keys)].jwk.KeyID != "last" {
			t.Errorf("with one more key, %d become %d: %v", len(keys), len(more), err)
		}
	})
}
