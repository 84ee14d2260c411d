package client

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const soa = "example.test. 60 SOA ns. mail. 7 1 1 1 1"

func zoneMessages(request []byte) (messages [][]byte) {
	for _, record := range []string{soa, genuine, genuine, soa} {
		messages = append(messages, testpeer.Reply(request, dns.RcodeSuccess, record))
	}
	return messages
}

func alter(messages [][]byte) [][]byte {
	messages[2] = bytes.Replace(messages[2], []byte{192, 0, 2, 1}, []byte{192, 0, 2, 66}, 1)
	return messages
}

func checkTransfer(t *testing.T, c Client, h testpeer.Handler, wantMessages int, want error) {
	t.Helper()
	c.Server = at(UDP, testpeer.Serve(t, h))
	messages := 0
	err := c.Transfer(t.Context(), testpeer.Query("example.test.", dns.TypeAXFR), func(r *Reply) {
		messages++
		if !r.Origin.Verified {
			t.Errorf("message %d is %v", messages, r.Origin)
		}
	})
	if messages != wantMessages || !errors.Is(err, want) {
		t.Errorf("got %d messages and %v, want %d and %v", messages, err, wantMessages, want)
	}
}

func TestTransferUnderSIGZero(t *testing.T) {
	for name, c := range map[string]struct {
		tamper   func([][]byte) [][]byte
		messages int
		want     error
	}{
		"whole":   {slices.Clone[[][]byte], 4, nil},
		"altered": {alter, 2, ErrUntrusted},
		"dropped": {func(m [][]byte) [][]byte { return slices.Delete(m, 1, 3) }, 1, ErrUntrusted},
		"cut":     {func(m [][]byte) [][]byte { return m[:3] }, 3, ErrNoReply},
	} {
		for _, scheme := range []sigzero.Scheme{sigzero.SIG0, sigzero.SIGZERO} {
			t.Run(name+" "+scheme.String(), func(t *testing.T) {
				checkTransfer(t, Client{Trusted: trusted}, func(request []byte, _ bool) [][]byte {
					return c.tamper(testpeer.SignReplies(sigzero.Signer{Key: serverKey, Scheme: scheme}, request, zoneMessages(request)...))
				}, c.messages, c.want)
			})
		}
	}
}

func TestTransferUnderTSIG(t *testing.T) {
	for name, c := range map[string]struct {
		unsigned []int
		tamper   func([][]byte) [][]byte
		messages int
		want     error
	}{
		"all signed":       {nil, slices.Clone[[][]byte], 4, nil},
		"unsigned between": {[]int{1, 2}, slices.Clone[[][]byte], 4, nil},
		"altered between":  {[]int{1, 2}, alter, 1, ErrUntrusted},
		"unsigned first":   {[]int{0}, slices.Clone[[][]byte], 0, ErrUntrusted},
		"unsigned last":    {[]int{2, 3}, slices.Clone[[][]byte], 2, ErrUntrusted},
	} {
		t.Run(name, func(t *testing.T) {
			checkTransfer(t, Client{TSIG: secret}, func(request []byte, _ bool) [][]byte {
				var m wire.Message
				session := tsig.NewSession(secret, 0)
				if err := errors.Join(m.Scan(request, wire.TypeSIGZERO), session.Verify(new(testpeer.Must(tsig.Parse(&m))), time.Now())); err != nil {
					t.Error(err)
				}
				messages := zoneMessages(request)
				for i, msg := range messages {
					if slices.Contains(c.unsigned, i) {
						_ = session.Skip(msg)
					} else {
						messages[i] = testpeer.Must(session.Sign(msg, time.Now()))
					}
				}
				return c.tamper(messages)
			}, c.messages, c.want)
		})
	}
}

func TestFindZone(t *testing.T) {
	server := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{
		{Name: "example.test", Records: "alias CNAME sub\nsub NS ns.sub\nns.sub A 127.0.0.1\naway NS ns.other.test.\nup CNAME a.sub"},
		{Name: "sub.example.test", Records: "up CNAME none.example.test."},
	}})
	c := Client{Server: at(UDP, server.Addr)}
	for name, want := range map[string]string{
		"example.test": "example.test", "a.b.example.test": "example.test", "alias.example.test": "example.test",
		"x.away.example.test": "example.test", "sub.example.test": "sub.example.test", "up.sub.example.test": "sub.example.test",
	} {
		if got, err := c.FindZone(t.Context(), wire.MustName(name), dns.ClassINET); got != wire.MustName(want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
	if _, err := c.FindZone(t.Context(), wire.MustName("other.test"), dns.ClassINET); !errors.Is(err, ErrRefused) {
		t.Errorf("got %v", err)
	}
}
