package auth

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// allButTheToken describes a message, whatever its names' compression.
func allButTheToken(t *testing.T, m *wire.Message) (parts []string) {
	t.Helper()
	parts = append(parts, string(m.Bytes[:m.QuestionEnd]), fmt.Sprint(m.Scheme, m.OPT.Class, m.OPT.TTL))
	for _, r := range slices.Concat(slices.Collect(m.Records()), slices.Collect(m.SignatureRecords())) {
		if r.Type != dns.TypeOPT {
			record, err := m.AppendRecord(nil, r)
			testpeer.NoError(t, err)
			parts = append(parts, string(record))
		}
	}
	for code, value := range m.Options() {
		if code != bearer.Option {
			parts = append(parts, fmt.Sprintf("%d %x", code, value))
		}
	}
	return parts
}

// No token is left in a request that goes on, nothing else in it changes, and one in the clear is refused.
func FuzzTakeToken(f *testing.F) {
	update := testpeer.Update("a.test", "add www TXT x", "add www CNAME a.test.")
	withCookie := testpeer.Scan(testpeer.Query("a.test", dns.TypeA)).WithOption(nil, dns.EDNS0COOKIE, []byte("12345678"))
	twice := testpeer.Unpack(testpeer.WithEDNS(update, 1232))
	option := &dns.EDNS0_LOCAL{Code: bearer.Option, Data: bearer.Value(nil, "a.b.c")}
	twice.IsEdns0().Option = []dns.EDNS0{option, option}
	for _, scheme := range []wire.Scheme{wire.SIG0, wire.SIGZERO} {
		c := testpeer.NewCredential("b.test", scheme)
		f.Add(c.SignWithToken(update, "a.b.c"), true)
		f.Add(c.SignWithToken(update, "a.b.c"), false)
		f.Add(c.SignWithToken(withCookie, "a.b.c"), true)
		f.Add(c.Sign(testpeer.Must(twice.Pack())), true)
	}
	c := testpeer.NewCredential("b.test", wire.SIGZERO)
	f.Add(c.Sign(c.SignWithToken(update, "a.b.c")), true)
	f.Add(append(testpeer.Query("a.test", dns.TypeA), 0), false)
	verifier := &sigzero.Verifier{Type: sigzero.DefaultType}
	f.Fuzz(func(t *testing.T, msg []byte, encrypted bool) {
		var r Request
		if len(msg) < wire.HeaderSize || r.Read(msg, verifier, time.Now()) != nil {
			return
		}
		_, had := r.Message().Option(bearer.Option)
		msg = bytes.Clone(r.Message().Bytes) // An unsigned query has lost its padding.
		before := allButTheToken(t, r.Message())
		err := r.TakeToken(encrypted, verifier)
		if errors.Is(err, refusal.TokenInClear) != (had && !encrypted) || err != nil && !had {
			t.Fatalf("got %v", err)
		}
		if err != nil {
			return
		}
		if _, has := r.Message().Option(bearer.Option); has || r.HasToken() != had || had && len(r.SIGZeros()) != 1 || r.Identity() != nil {
			t.Errorf("the token is left, lost or trusted, with %d signatures", len(r.SIGZeros()))
		}
		if after := allButTheToken(t, r.Message()); !slices.Equal(before, after) || !bytes.Equal(r.Signed(), msg) {
			t.Errorf("%q becomes %q", before, after)
		}
	})
}
