package doq

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	plain     = testpeer.WithID(testpeer.Query("a.test", dns.TypeA), 0)
	keepalive = testpeer.Scan(plain).WithOption(nil, dns.EDNS0TCPKEEPALIVE, nil)
)

func frame(msg []byte) []byte { return wire.AppendFrame(nil, msg) }

var streams = []struct {
	data []byte
	want error
}{
	{frame(plain), nil},
	{frame(plain[:len(plain)-1]), nil}, // It is for FORMERR.
	{nil, CutShort},
	{[]byte{0}, CutShort},
	{frame(plain)[:len(plain)], CutShort},
	{frame(plain[:wire.HeaderSize-1]), CutShort},
	{append(frame(plain), 0), Overlong},
	{slices.Concat(frame(plain), frame(plain)), Overlong},
	{frame(testpeer.WithID(plain, 1)), NonzeroID},
	{frame(keepalive), Keepalive},
	{frame(append(bytes.Clone(keepalive), "trailing"...)), Keepalive},
}

func TestWhatAStreamMayCarry(t *testing.T) {
	for _, c := range streams {
		if msg, err := ReadLast(bytes.NewReader(c.data), nil); !errors.Is(err, c.want) || err == nil && !bytes.Equal(msg, c.data[2:]) {
			t.Errorf("%x: got %x and %v, want %v", c.data, msg, err, c.want)
		}
	}
}

func TestPaddingStopsAtTheLargestMessage(t *testing.T) {
	const signature = 100
	for size := wire.MaxSize - signature - 40; size <= wire.MaxSize-signature; size++ {
		msg := testpeer.WithSize(testpeer.Answer(plain), wire.Answer, size)
		if fit, _ := (Padding{ReplyBlock, signature, wire.TypeSIGZERO}).Apply(msg); len(fit)+signature > wire.MaxSize || size < wire.MaxSize-signature-15 && len(fit) == size {
			t.Errorf("%d bytes became %d", size, len(fit))
		}
	}
}

func TestASignedMessageIsLeftAsItIs(t *testing.T) {
	for _, scheme := range []wire.Scheme{wire.TSIG, wire.SIG0, wire.SIGZERO} {
		signed := testpeer.NewCredential("k.test", scheme).Sign(keepalive)
		if fit, added := (Padding{QueryBlock, 0, wire.TypeSIGZERO}).Apply(bytes.Clone(signed)); added || !bytes.Equal(fit, signed) {
			t.Errorf("%s: %x became %x", scheme, signed, fit)
		}
	}
}

// What is read is one frame that passes, and what has been made fit passes, has the size of
// a block, and keeps its other records and options.
func FuzzStream(f *testing.F) {
	for _, c := range streams {
		f.Add(c.data, uint8(0))
	}
	f.Add(frame(testpeer.WithEDNS(testpeer.WithID(testpeer.Update("zone.test", "add a 60 TXT x"), 0), 1232)), uint8(90))
	f.Fuzz(func(t *testing.T, stream []byte, signature uint8) {
		if msg, err := ReadLast(bytes.NewReader(stream), nil); err == nil && (!bytes.Equal(frame(msg), stream) || wire.ID(msg) != 0) {
			t.Fatalf("read %x", msg)
		}
		var before, after wire.Message
		if len(stream) < 2 || len(stream) > wire.MaxSize/2 || before.Scan(stream[2:], wire.TypeSIGZERO) != nil || before.Signatures > 0 || before.CheckData() != nil {
			return
		}
		fit, added := Padding{QueryBlock, int(signature), wire.TypeSIGZERO}.Apply(bytes.Clone(before.Bytes))
		if err := after.Scan(fit, wire.TypeSIGZERO); err != nil || HasKeepalive(fit) || added == before.HasEDNS() || (len(fit)+int(signature))%QueryBlock != 0 {
			t.Fatalf("it became %x: %v", fit, err)
		}
		if !bytes.Equal(after.WithoutEDNS(nil), before.WithoutEDNS(nil)) || !slices.Equal(otherOptions(&after), otherOptions(&before)) {
			t.Fatalf("it lost something in becoming %x", fit)
		}
	})
}

func otherOptions(m *wire.Message) (all []string) {
	for code, value := range m.Options() {
		if code != dns.EDNS0PADDING && code != dns.EDNS0TCPKEEPALIVE {
			all = append(all, string(rune(code))+string(value))
		}
	}
	return all
}
