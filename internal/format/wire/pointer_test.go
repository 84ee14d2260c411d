package wire

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestCachingTargetsChangesNoVerdict(t *testing.T) {
	random, valid, invalid := rand.New(rand.NewPCG(1, 2)), 0, 0
	for range 200 {
		msg, starts := make([]byte, HeaderSize), []int{0}
		for range 400 { // Chains of pointers, some of which lead into a label or too far.
			start := len(msg)
			if size := []int{0, 0, 1, 1, 1, 63}[random.IntN(6)]; size > 0 && random.IntN(4) == 0 {
				msg = append(append(msg, byte(size)), slices.Repeat([]byte{byte(random.IntN(5))}, size)...)
			}
			switch target := starts[len(starts)-1]; random.IntN(150) {
			case 0:
				msg = be.AppendUint16(msg, 0xC000|uint16(random.IntN(len(msg)+4)))
			case 1:
				msg = append(msg, 0)
			default:
				msg = be.AppendUint16(msg, 0xC000|uint16(target))
			}
			starts = append(starts, start)
		}
		noting := nameChecker{targets: new([pointerReach]extent)}
		for _, off := range random.Perm(len(msg)) {
			part := msg[:off+random.IntN(len(msg)-off+1)]
			want, wantErr := SkipName(part, off)
			if got, err := noting.skip(part, off); got != want || (err == nil) != (wantErr == nil) {
				t.Fatalf("at %d of %x: got %d, %v; want %d, %v", off, part, got, err, want, wantErr)
			}
			if wantErr == nil {
				valid++
			} else {
				invalid++
			}
		}
	}
	if min(valid, invalid) < 10_000 {
		t.Errorf("%d names were valid, and %d not", valid, invalid)
	}
}

func TestManyPointersToOneChainTakeFewSteps(t *testing.T) {
	const pointers = 30_000
	msg := pointerChain(maxPointers)
	start := len(msg)
	msg = append(msg, slices.Repeat(msg[start-fixedSize-2:][:2], pointers)...)
	var names nameChecker
	for off := start; off < len(msg); {
		off = must(names.skip(msg, off))
	}
	if names.steps > 2*manySteps+pointers {
		t.Errorf("it took %d steps", names.steps)
	}
}

// expanding returns a message of about 64 KB whose records after OPT expand to a megabyte.
func expanding(flags uint16) []byte {
	const count, longAt = 5000, "\xc0\x1a"
	msg := message(1+count, slices.Concat([]string{record(longName(255), dns.TypeA, ""), optRecord}, slices.Repeat([]string{record(longAt, dns.TypeA, "")}, count))...)
	SetFlags(msg, flags)
	return msg
}

func TestExpandingStopsAtTheSizeOfAMessage(t *testing.T) {
	request, reply := scanned(t, expanding(0)), scanned(t, expanding(FlagQR))
	if got := len(request.WithOption(nil, 1, nil)); got <= MaxSize || got > 2*MaxSize {
		t.Errorf("the request has %d bytes: it must stay too long, and no more", got)
	}
	if got := scanned(t, reply.WithOption(nil, 1, nil)); Count(got.Bytes, Answer) != 1 || Count(got.Bytes, Additional) != 1 || !got.HasEDNS() {
		t.Errorf("the reply is %x", got.Bytes)
	}
	if got := scanned(t, reply.WithQuestion(nil, request)); !Has(got.Bytes, FlagTC) {
		t.Error("a reply that has lost records has no TC")
	}
}

func TestOnlyAHIPCanExpandTooFar(t *testing.T) {
	long := record(longName(255), dns.TypeA, "")
	for rrtype, data := range map[uint16]string{dns.TypeMINFO: "\xc0\x1a\xc0\x1a", dns.TypeHIP: "\x00\x00\x00\x00" + strings.Repeat("\xc0\x1a", 100)} {
		m := scanned(t, message(0, long, record("\x00", rrtype, data)))
		if _, err := m.RRs(Answer); m.CheckData() != nil || (err != nil) != (rrtype == dns.TypeHIP) {
			t.Errorf("%s: got %v", dns.Type(rrtype), err)
		}
	}
}

func TestAMalformedMessageYieldsNoRecord(t *testing.T) {
	msg := message(1, aRecord, aRecord, tsigRecord)
	for size := range msg {
		var m Message
		if m.Scan(msg[:size], TypeSIGZERO) == nil || size >= HeaderSize && len(slices.Collect(m.Records()))+len(slices.Collect(m.SignatureRecords())) > 0 {
			t.Errorf("%d bytes have records", size)
		}
	}
}
