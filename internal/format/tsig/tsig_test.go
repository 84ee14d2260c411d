package tsig_test

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	keyName = "key.test."
	secret  = "c2VjcmV0LXNlY3JldA=="
	id      = 0x1234
)

var (
	key   = newKey("hmac-sha256", secret)
	epoch = time.Unix(1_800_000_000, 0)
)

func newKey(algorithm, secret string) *tsig.Key {
	return testpeer.Must(tsig.NewKey(keyName, algorithm, testpeer.Must(base64.StdEncoding.DecodeString(secret))))
}

func query() *dns.Msg {
	m := new(dns.Msg).SetQuestion("example.test.", dns.TypeAXFR)
	m.Id = id
	return m
}

func answer() *dns.Msg { return new(dns.Msg).SetReply(query()) }

func parse(msg []byte) (*tsig.Record, error) {
	var m wire.Message
	if err := m.Scan(msg, wire.TypeSIGZERO); err != nil {
		return nil, err
	}
	r, err := tsig.Parse(&m)
	return &r, err
}

func verify(s *tsig.Session, msg []byte, now time.Time) error {
	r, err := parse(msg)
	if err != nil {
		return err
	}
	return s.Verify(r, now)
}

func session(key *tsig.Key) *tsig.Session { return new(tsig.NewSession(key, id)) }

// requested returns both ends of an exchange whose request has been verified.
func requested(t *testing.T) (client, server *tsig.Session) {
	t.Helper()
	client, server = session(key), session(key)
	wantError(t, "request", verify(server, testpeer.Must(client.Sign(testpeer.Must(query().Pack()), epoch)), epoch), nil)
	return client, server
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// byMiekg signs m, and returns it with its MAC.
func byMiekg(m *dns.Msg, algorithm, previousMAC string, timersOnly bool) ([]byte, string) {
	msg, mac, err := dns.TsigGenerate(m.SetTsig(keyName, algorithm, 300, epoch.Unix()), secret, previousMAC, timersOnly)
	return testpeer.Must(msg, err), mac
}

// edited repacks a message with a change to its TSIG.
func edited(msg []byte, edit func(*dns.TSIG)) []byte {
	var m dns.Msg
	err := m.Unpack(msg)
	edit(testpeer.Must(m.IsTsig(), err))
	return testpeer.Must(m.Pack())
}

func macOf(msg []byte) (mac string) {
	edited(msg, func(r *dns.TSIG) { mac = r.MAC })
	return mac
}

func TestMiekgBothWays(t *testing.T) {
	for _, algorithm := range []string{dns.HmacSHA1, dns.HmacSHA224, dns.HmacSHA256, dns.HmacSHA384, dns.HmacSHA512} {
		key := newKey(algorithm, secret)
		// The two ends take each side in turn: a request, a reply, and two more messages.
		for _, weSign := range [][]bool{{true, false, false, false}, {false, true, true, true}} {
			ours, mac := session(key), ""
			for i, m := range []*dns.Msg{query(), answer(), answer(), answer()} {
				var err error
				if bare := testpeer.Must(m.Pack()); weSign[i] {
					msg := testpeer.Must(ours.Sign(bare, time.Now()))
					if len(msg) != len(bare)+key.Overhead() {
						t.Errorf("%s: the overhead is %d, not %d", algorithm, len(msg)-len(bare), key.Overhead())
					}
					err, mac = dns.TsigVerify(slices.Clone(msg), secret, mac, i > 1), macOf(msg)
				} else {
					bare, mac = byMiekg(m, algorithm, mac, i > 1)
					err = verify(ours, bare, epoch)
				}
				wantError(t, fmt.Sprintf("%s, message %d of %v", algorithm, i, weSign), err, nil)
			}
		}
	}
}

// RFC 8945, 4.2 and 10.
func TestFieldsAsSent(t *testing.T) {
	bare := testpeer.Must(query().Pack())
	signed := testpeer.Must(session(key).Sign(bare, epoch))
	want := dns.TSIG{
		Hdr: dns.RR_Header{Name: keyName, Rrtype: dns.TypeTSIG, Class: dns.ClassANY}, Algorithm: dns.HmacSHA256,
		TimeSigned: uint64(epoch.Unix()), Fudge: 300, MACSize: sha256.Size, MAC: macOf(signed), OrigId: id,
	}
	record := make([]byte, wire.MinUDPSize)
	if record = record[:testpeer.Must(dns.PackRR(&want, record, 0, nil, false))]; !bytes.Equal(signed[len(bare):], record) {
		t.Errorf("got %x, want %x", signed[len(bare):], record)
	}
}

func TestRequestFaults(t *testing.T) {
	request, _ := byMiekg(query(), dns.HmacSHA256, "", false)
	cut := func(size int) func(*dns.TSIG) {
		return func(r *dns.TSIG) { r.MAC, r.MACSize = (r.MAC + "00")[:2*size], uint16(size) }
	}
	for name, c := range map[string]struct {
		edit func(*dns.TSIG)
		want error
	}{
		"upper case":         {func(r *dns.TSIG) { r.Hdr.Name, r.Algorithm = "KEY.test.", "HMAC-SHA256." }, nil},
		"another name":       {func(r *dns.TSIG) { r.Hdr.Name = "other." }, tsig.ErrBadKey},
		"another algorithm":  {func(r *dns.TSIG) { r.Algorithm = dns.HmacSHA1 }, tsig.ErrBadKey},
		"class IN":           {func(r *dns.TSIG) { r.Hdr.Class = dns.ClassINET }, tsig.ErrFormat},
		"a TTL":              {func(r *dns.TSIG) { r.Hdr.Ttl = 1 }, tsig.ErrFormat},
		"wrong Other Len":    {func(r *dns.TSIG) { r.OtherLen = 1 }, tsig.ErrFormat},
		"wrong MAC Size":     {func(r *dns.TSIG) { r.MACSize = 99 }, tsig.ErrFormat},
		"other Original ID":  {func(r *dns.TSIG) { r.OrigId++ }, tsig.ErrBadSignature},
		"forged and late":    {func(r *dns.TSIG) { r.TimeSigned = 1 }, tsig.ErrBadSignature},
		"no MAC":             {cut(0), tsig.ErrFormat},
		"under half the MAC": {cut(15), tsig.ErrFormat},
		"half the MAC":       {cut(16), tsig.ErrTruncated},
		"one byte short":     {cut(31), tsig.ErrTruncated},
		"one byte more":      {cut(33), tsig.ErrFormat},
		"half a wrong MAC":   {func(r *dns.TSIG) { r.MAC, r.MACSize = r.MAC[32:], 16 }, tsig.ErrBadSignature},
	} {
		wantError(t, name, verify(session(key), edited(request, c.edit), epoch), c.want)
	}
	wantError(t, "truncated and late", verify(session(key), edited(request, cut(16)), epoch.Add(time.Hour)), tsig.ErrBadTime)
	wantError(t, "another secret", verify(session(newKey("hmac-sha256", "AAAA")), request, epoch), tsig.ErrBadSignature)
	wantError(t, "unsigned", verify(session(key), testpeer.Must(query().Pack()), epoch), tsig.ErrUnsigned)
}

func TestWindow(t *testing.T) {
	for _, c := range []struct {
		fudge  uint16
		offset time.Duration
		want   error
	}{{300, 300, nil}, {300, -300, nil}, {300, 301, tsig.ErrBadTime}, {300, -301, tsig.ErrBadTime}, {1800, 0, nil}, {1801, 0, tsig.ErrBadTime}} {
		msg, _, err := dns.TsigGenerate(query().SetTsig(keyName, dns.HmacSHA256, c.fudge, epoch.Unix()), secret, "", false)
		wantError(t, fmt.Sprint(c), verify(session(key), testpeer.Must(msg, err), epoch.Add(c.offset*time.Second)), c.want)
	}
}

func TestRefusals(t *testing.T) {
	client, server, late := session(key), session(key), epoch.Add(time.Hour)
	record := testpeer.Must(parse(testpeer.Must(client.Sign(testpeer.Must(query().Pack()), epoch))))
	wantError(t, "request", server.Verify(record, late), tsig.ErrBadTime)
	for want, reply := range map[string][]byte{
		"BADTIME: its clock differs from ours by 1h0m0s": testpeer.Must(server.SignError(testpeer.Must(answer().Pack()), record, dns.RcodeBadTime, late)),
		"BADKEY": record.Reject(testpeer.Must(answer().Pack()), dns.RcodeBadKey, late),
	} {
		if err := verify(client, reply, epoch); !errors.Is(err, tsig.ErrRejected) || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// RFC 8945, 5.2.3.
func TestBADTIMEHasTheClientsTimersAndOurClock(t *testing.T) {
	const fudge = 77
	request, _, err := dns.TsigGenerate(query().SetTsig(keyName, dns.HmacSHA256, fudge, epoch.Unix()), secret, "", false)
	server, record, late := session(key), testpeer.Must(parse(testpeer.Must(request, err))), epoch.Add(time.Hour)
	wantError(t, "request", server.Verify(record, late), tsig.ErrBadTime)
	edited(testpeer.Must(server.SignError(testpeer.Must(answer().Pack()), record, dns.RcodeBadTime, late)), func(r *dns.TSIG) {
		if int64(r.TimeSigned) != epoch.Unix() || r.Fudge != fudge || r.OtherData != fmt.Sprintf("%012x", late.Unix()) {
			t.Errorf("got %v", r)
		}
	})
}

func TestAForgedReplyDoesNotSpoilTheRealOne(t *testing.T) {
	client, server := requested(t)
	reply := testpeer.Must(server.Sign(testpeer.Must(answer().Pack()), epoch))
	wantError(t, "forged", verify(client, bytes.Replace(reply, []byte("example"), []byte("altered"), 1), epoch), tsig.ErrBadSignature)
	wantError(t, "unsigned", client.Skip(testpeer.Must(answer().Pack())), tsig.ErrUnsigned)
	wire.SetID(reply, id+1)
	wantError(t, "real, under another ID", verify(client, reply, epoch), nil)
	wantError(t, "replayed", verify(client, reply, epoch), tsig.ErrBadSignature)
}

// afterUnsigned signs a message that follows unsigned ones, straight from RFC 8945, 5.3.1.
func afterUnsigned(previous []byte, unsigned int) []byte {
	bare, prior := testpeer.Must(answer().Pack()), testpeer.Must(hex.DecodeString(macOf(previous)))
	h := hmac.New(sha256.New, testpeer.Must(base64.StdEncoding.DecodeString(secret)))
	h.Write(slices.Concat([]byte{0, sha256.Size}, prior, bytes.Repeat(bare, unsigned+1)))
	h.Write(binary.BigEndian.AppendUint64(nil, uint64(epoch.Unix())<<16|300))
	return edited(previous, func(r *dns.TSIG) { r.MAC = hex.EncodeToString(h.Sum(nil)) })
}

func TestUnsignedMessagesInAStream(t *testing.T) {
	for _, c := range []struct {
		sent, received int
		want           error
	}{{0, 0, nil}, {1, 1, nil}, {99, 99, nil}, {100, 100, tsig.ErrUnsigned}, {2, 1, tsig.ErrBadSignature}, {0, 1, tsig.ErrBadSignature}} {
		client, server := requested(t)
		msg := testpeer.Must(server.Sign(testpeer.Must(answer().Pack()), epoch))
		err := verify(client, msg, epoch)
		for range 2 { // The count starts again at each signature.
			for range c.received {
				err = cmp.Or(err, client.Skip(testpeer.Must(answer().Pack())))
			}
			msg = afterUnsigned(msg, c.sent)
			err = cmp.Or(err, verify(client, msg, epoch))
		}
		wantError(t, fmt.Sprint(c), err, c.want)
	}
}

func TestDigestIgnoresSpelling(t *testing.T) {
	request, _ := byMiekg(query(), dns.HmacSHA256, "", false)
	disguised := edited(request, func(r *dns.TSIG) { r.Hdr.Name = "KEY.TEST." })
	wire.SetID(disguised, id+1)
	later := testpeer.Must(session(key).Sign(testpeer.Must(query().Pack()), epoch.Add(time.Second)))
	if digest := testpeer.Must(parse(request)).Digest(); testpeer.Must(parse(disguised)).Digest() != digest || testpeer.Must(parse(later)).Digest() == digest {
		t.Error("a disguise changes the digest, or a new signature does not")
	}
}

func TestKeys(t *testing.T) {
	request, _ := byMiekg(query(), dns.HmacSHA256, "", false)
	if (tsig.Keyring{key.Name(): key}).Find(testpeer.Must(parse(request))) != key {
		t.Error("the key is not found")
	}
	if (tsig.Keyring{key.Name(): newKey("HMAC-MD5.SIG-ALG.REG.INT", secret)}).Find(testpeer.Must(parse(request))) != nil {
		t.Error("a key of another algorithm is found")
	}
	if got := fmt.Sprintf("%#v", key); got != "key.test. (hmac-sha256)" {
		t.Errorf("a key prints as %s", got)
	}
	_, err := session(key).Sign(make([]byte, wire.MaxSize-key.Overhead()+1), epoch)
	wantError(t, "too large", err, tsig.ErrTooLarge)
}

// roundTrip signs and verifies a request and its reply, in place.
func roundTrip(m *wire.Message, buf, bare []byte) error {
	client, server := tsig.NewSession(key, id), tsig.NewSession(key, 0)
	for _, ends := range [][2]*tsig.Session{{&client, &server}, {&server, &client}} {
		msg, signErr := ends[0].Sign(append(buf[:0], bare...), epoch)
		scanErr := m.Scan(msg, wire.TypeSIGZERO)
		r, parseErr := tsig.Parse(m)
		if err := cmp.Or(signErr, scanErr, parseErr, ends[1].Verify(&r, epoch)); err != nil {
			return err
		}
	}
	return nil
}

func BenchmarkRoundTrip(b *testing.B) {
	m, buf, bare := new(wire.Message), make([]byte, wire.MinUDPSize), testpeer.Must(query().Pack())
	b.ReportAllocs()
	for b.Loop() {
		if err := roundTrip(m, buf, bare); err != nil {
			b.Fatal(err)
		}
	}
}

func FuzzVerify(f *testing.F) {
	request, _ := byMiekg(query(), dns.HmacSHA256, "", false)
	genuine := testpeer.Must(parse(request)).Digest()
	f.Add(request)
	f.Add(testpeer.Must(parse(request)).Reject(testpeer.Must(answer().Pack()), dns.RcodeBadTime, epoch))
	f.Fuzz(func(t *testing.T, msg []byte) {
		r, err := parse(msg)
		if err != nil {
			return
		}
		if session(key).Verify(r, epoch) == nil && r.Digest() != genuine {
			t.Error("a request that was never signed verifies")
		}
		if client, _ := requested(t); client.Verify(r, epoch) == nil {
			t.Error("a reply that was never signed verifies")
		}
		if _, err := parse(r.Reject(testpeer.Must(answer().Pack()), dns.RcodeBadSig, epoch)); err != nil {
			t.Errorf("the refusal is malformed: %v", err)
		}
	})
}
