package tsig_test

import (
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var algorithms = []string{"hmac-md5", "hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512"}

// digStream returns what dig makes of a transfer from a server with this key and clock.
func digStream(t *testing.T, key *tsig.Key, skew time.Duration, digKey string) string {
	t.Helper()
	const soa = "example.test. SOA ns. mail. 1 1 1 1 1"
	addr := testpeer.Serve(t, func(request []byte, _ bool) (messages [][]byte) {
		s, r, now := session(key), testpeer.Must(parse(request)), time.Now().Add(skew)
		refusal := testpeer.Reply(request, dns.RcodeNotAuth)
		switch err := s.Verify(r, now); {
		case errors.Is(err, tsig.ErrBadTime):
			return [][]byte{testpeer.Must(s.SignError(refusal, r, dns.RcodeBadTime, now))}
		case errors.Is(err, tsig.ErrTruncated):
			return [][]byte{testpeer.Must(s.SignError(refusal, r, dns.RcodeBadTrunc, now))}
		case err != nil:
			return [][]byte{r.Reject(refusal, dns.RcodeBadSig, now)}
		}
		for _, record := range []string{soa, "example.test. A 192.0.2.1", soa} {
			messages = append(messages, testpeer.Must(s.Sign(testpeer.Reply(request, dns.RcodeSuccess, record), now)))
		}
		return messages
	})
	return testpeer.MustDig(t, addr, "-y", digKey, "example.test", "AXFR")
}

func TestDigVerifiesUs(t *testing.T) {
	for _, algorithm := range algorithms {
		out := digStream(t, newKey(algorithm, secret), 0, algorithm+":"+keyName+":"+secret)
		if !strings.Contains(out, "XFR size: 3 records") || strings.Contains(out, "verify") || strings.Contains(out, "WARNING") {
			t.Errorf("%s:\n%s", algorithm, out)
		}
	}
	// dig speaks of clocks only if the refusal's own MAC verifies.
	for want, out := range map[string]string{
		"clocks are unsynchronized": digStream(t, key, time.Hour, "hmac-sha256:"+keyName+":"+secret),
		"BADTRUNC":                  digStream(t, key, 0, "hmac-sha256-128:"+keyName+":"+secret),
		"BADSIG":                    digStream(t, key, 0, "hmac-sha256:"+keyName+":AAAA"),
	} {
		if !strings.Contains(out, want) || strings.Contains(out, "verify failure") {
			t.Errorf("want %s:\n%s", want, out)
		}
	}
}

// transfer returns how many messages verified before the closing SOA or an error.
func transfer(t *testing.T, server *testpeer.Server, key *tsig.Key, now time.Time) (messages int, err error) {
	t.Helper()
	s := session(key)
	line := testpeer.Dial(t, "tcp", server.Addr).Send(testpeer.Must(s.Sign(testpeer.Must(query().Pack()), now)))
	defer line.Close()
	for soas := 0; soas < 2; messages++ {
		var m wire.Message
		if err := m.Scan(line.Receive(), wire.TypeSIGZERO); err != nil {
			return messages, err
		}
		if err := verify(s, m.Bytes, now); err != nil {
			return messages, err
		}
		for r := range m.Records() {
			if r.Type == dns.TypeSOA {
				soas++
			}
		}
	}
	return messages, nil
}

func TestServersVerifyUs(t *testing.T) {
	var zone strings.Builder
	for i := range 3000 {
		zone.WriteString("host" + strconv.Itoa(i) + " A 192.0.2.1\n")
	}
	a := testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test", Records: zone.String()}}}
	for _, algorithm := range algorithms {
		a.Keys = append(a.Keys, testpeer.TSIGKey{Name: algorithm, Algorithm: algorithm, Secret: secret})
	}
	named := func(name, algorithm, secret string) *tsig.Key {
		return testpeer.Must(tsig.NewKey(name, algorithm, []byte(secret)))
	}
	for name, start := range map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{"BIND": testpeer.BIND, "Knot": testpeer.Knot} {
		t.Run(name, func(t *testing.T) {
			server, now := start(t, a), time.Now()
			for _, algorithm := range algorithms {
				if messages, err := transfer(t, server, named(algorithm, algorithm, "secret-secret"), now); messages < 3 || err != nil {
					t.Errorf("%s: %d messages, %v", algorithm, messages, err)
				}
			}
			_, badTime := transfer(t, server, named("hmac-sha1", "hmac-sha1", "secret-secret"), now.Add(-time.Hour))
			_, badSig := transfer(t, server, named("hmac-sha1", "hmac-sha1", "wrong"), now)
			_, badKey := transfer(t, server, key, now)
			for want, err := range map[string]error{"BADTIME: its clock differs from ours by 1h0m": badTime, "BADSIG": badSig, "BADKEY": badKey} {
				if !errors.Is(err, tsig.ErrRejected) || !strings.Contains(err.Error(), want) {
					t.Errorf("got %v, want %s", err, want)
				}
			}
		})
	}
}
