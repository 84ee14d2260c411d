package wire

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// questionText is www.test. A, so that "\xc0\x0c" is www.test. and "\xc0\x10" is test.
const questionText = "\x03www\x04test\x00\x00\x01\x00\x01"

func record(owner string, rrtype uint16, data string) string {
	return string(AppendFixed([]byte(owner), rrtype, dns.ClassINET, 0, len(data))) + data
}

// message returns questionText and the records, of which the last are additional.
func message(additional int, records ...string) []byte {
	msg := append(make([]byte, HeaderSize), questionText+strings.Join(records, "")...)
	SetCount(msg, Question, 1)
	SetCount(msg, Answer, len(records)-additional)
	SetCount(msg, Additional, additional)
	return msg
}

func scanned(t testing.TB, msg []byte) *Message {
	t.Helper()
	var m Message
	if err := m.Scan(msg, TypeSIGZERO); err != nil {
		t.Fatal(err)
	}
	return &m
}

func check(msg []byte) error {
	var m Message
	if err := m.Scan(msg, TypeSIGZERO); err != nil {
		return err
	}
	return m.CheckData()
}

var (
	aRecord       = record("\xc0\x0c", dns.TypeA, "\x01\x02\x03\x04")
	optRecord     = record("\x00", dns.TypeOPT, "")
	tsigRecord    = record("\x01k\x00", dns.TypeTSIG, "")
	sig0Record    = record("\x00", dns.TypeSIG, strings.Repeat("\x00", 19))
	sigzeroRecord = record("\x01k\x00", TypeSIGZERO, "\x0f\x00\x12\x34")
)

func longName(size int) string {
	last := size - 3*64 - 2
	return strings.Repeat("\x3f"+strings.Repeat("a", 63), 3) + string(rune(last)) + strings.Repeat("a", last) + "\x00"
}

// pointerChain returns a message whose last owner is reached through n pointers.
func pointerChain(n int) []byte {
	const dataAt = HeaderSize + len(questionText) + 1 + fixedSize
	chain := []byte("\xc0\x0c")
	for i := range n - 1 {
		chain = be.AppendUint16(chain, uint16(0xC000+dataAt+2*i))
	}
	return message(0, record("\x00", dns.TypeNULL, string(chain[:len(chain)-2])), record(string(chain[len(chain)-2:]), dns.TypeA, ""))
}

func withCount(msg []byte, s Section, n int) []byte {
	SetCount(msg, s, n)
	return msg
}

func padded(size int) []byte {
	return message(0, record("\x00", dns.TypeNULL, string(make([]byte, size-HeaderSize-len(questionText)-1-fixedSize))))
}

var shapes = map[string]struct {
	msg  []byte
	want error
}{
	"header alone":             {make([]byte, HeaderSize), nil},
	"short header":             {make([]byte, HeaderSize-1), errShort},
	"largest":                  {padded(MaxSize), nil},
	"too long":                 {padded(MaxSize + 1), errLong},
	"two questions":            {withCount(message(0, questionText), Question, 2), errQuestions},
	"missing record":           {withCount(message(0, aRecord), Answer, 2), errShort},
	"trailing byte":            {append(message(0, aRecord), 0), errTrailing},
	"longest name":             {message(0, record(longName(255), dns.TypeA, "")), nil},
	"long name":                {message(0, record(longName(256), dns.TypeA, "")), errLongName},
	"long name by pointer":     {message(0, record(longName(247)[:246]+"\xc0\x0c", dns.TypeA, "")), errLongName},
	"label type 01":            {message(0, record("\x41a\x00", dns.TypeA, "")), errLabel},
	"label type 10":            {message(0, record("\x80\x0c", dns.TypeA, "")), errLabel},
	"pointer into the header":  {message(0, record("\xc0\x00", dns.TypeA, "")), errPointer},
	"pointer to itself":        {message(0, record("\xc0\x1a", dns.TypeA, "")), errPointer},
	"pointer to its own label": {message(0, record("\x01a\xc0\x1a", dns.TypeA, "")), errPointer},
	"pointer forwards":         {message(0, record("\xc0\x26", dns.TypeA, ""), record("\x00", dns.TypeA, "")), errPointer},
	"label that runs forwards": {message(0, record("\xc0\x19", dns.TypeA, "")), errPointer},
	"most pointers":            {pointerChain(maxPointers), nil},
	"too many pointers":        {pointerChain(maxPointers + 1), errPointer},

	"data points to the header":  {message(0, record("\x00", dns.TypeCNAME, "\xc0\x00")), errPointer},
	"data points to a signature": {message(1, record("\x00", dns.TypeCNAME, "\xc0\x27"), tsigRecord), errPointer},
	"name runs out of its data":  {message(1, record("\x00", dns.TypeCNAME, "\x01a"), optRecord), errShort},
	"MX without a name":          {message(0, record("\x00", dns.TypeMX, "\x00")), errShort},
	"empty MX":                   {message(0, record("\x00", dns.TypeMX, "")), nil},
	"option cut short":           {message(1, record("\x00", dns.TypeOPT, "\x00\x0a\x00\x08ab")), errShort},

	"OPT as an answer":    {message(0, optRecord), errOPT},
	"two OPTs":            {message(2, optRecord, optRecord), errOPT},
	"OPT with a name":     {message(1, record("\x01a\x00", dns.TypeOPT, "")), errOPT},
	"OPT then TSIG":       {message(2, optRecord, tsigRecord), nil},
	"TSIG then OPT":       {message(2, tsigRecord, optRecord), errMisplaced},
	"SIG(0) as an answer": {message(0, sig0Record), errMisplaced},
	"SIG of data":         {message(0, record("\x00", dns.TypeSIG, "\x00\x01"+strings.Repeat("\x00", 17))), nil},
	"two TSIGs":           {message(2, tsigRecord, tsigRecord), errMixed},
	"two SIG(0)s":         {message(2, sig0Record, sig0Record), errMixed},
	"SIGZERO then TSIG":   {message(2, sigzeroRecord, tsigRecord), errMixed},
	"SIG(0) then SIGZERO": {message(2, sig0Record, sigzeroRecord), errMixed},
	"eight SIGZEROs":      {message(8, slices.Repeat([]string{sigzeroRecord}, 8)...), nil},
	"nine SIGZEROs":       {message(9, slices.Repeat([]string{sigzeroRecord}, 9)...), errTooMany},
}

func TestShapes(t *testing.T) {
	for name, c := range shapes {
		if err := check(c.msg); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestEveryPrefixIsCutShort(t *testing.T) {
	msg := message(2, aRecord, optRecord, sig0Record)
	for size := range msg {
		if err := check(msg[:size]); !errors.Is(err, errShort) {
			t.Errorf("%d bytes: got %v", size, err)
		}
	}
}

func TestStripping(t *testing.T) {
	bare := message(1, aRecord, optRecord)
	for scheme, signatures := range map[Scheme][]string{
		Unsigned: nil, TSIG: {tsigRecord}, SIG0: {sig0Record}, SIGZERO: {sigzeroRecord, sigzeroRecord},
	} {
		m := scanned(t, message(1+len(signatures), append([]string{aRecord, optRecord}, signatures...)...))
		if m.Scheme != scheme || len(slices.Collect(m.SignatureRecords())) != len(signatures) || len(slices.Collect(m.Records())) != 2 {
			t.Errorf("%s: got %+v", scheme, m)
		}
		if got, want := m.OriginalID(), map[Scheme]uint16{SIGZERO: 0x1234}[scheme]; got != want {
			t.Errorf("%s: Original ID %#x, want %#x", scheme, got, want)
		}
		if got := m.AppendCovered([]byte("x"), 0x4142); string(got) != "xAB"+string(bare[2:]) {
			t.Errorf("%s: covered %q", scheme, got)
		}
		if !bytes.Equal(m.Stripped(nil), bare) || !bytes.Equal(m.Stripped(m.Bytes), bare) {
			t.Errorf("%s: stripping gives other bytes", scheme)
		}
	}
}

func TestScanDoesNotAllocate(t *testing.T) {
	msg, buf := message(2, aRecord, record("\xc0\x10", dns.TypeMX, "\x00\x01\xc0\x0c"), optRecord, tsigRecord), make([]byte, MinUDPSize)
	if n := testing.AllocsPerRun(100, func() {
		var m Message
		if m.Scan(msg, TypeSIGZERO) != nil || m.CheckData() != nil {
			t.Fatal("refused")
		}
		buf = m.Reply(m.Stripped(buf), dns.RcodeRefused, 0, ExtendedError{18, "no"})
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestAnswers(t *testing.T) {
	query, update := message(0), message(0)
	SetFlags(update, dns.OpcodeUpdate<<11)
	reply := func(flags uint16, question string) []byte {
		msg := append(make([]byte, HeaderSize), question...)
		SetFlags(msg, flags)
		return withCount(msg, Question, min(1, len(question)))
	}
	withEDNS := NewQuery(MustName("www.example.test"), dns.TypeA, 0, false)
	extended := func(rcode int, section Section, records int) []byte {
		msg := reply(FlagQR|uint16(rcode)&rcodeMask, "")
		for range records {
			msg = AppendFixed(append(msg, Root...), dns.TypeNULL, dns.ClassINET, 0, 0)
		}
		return appendOPT(withCount(msg, section, records), rcode, false, ExtendedError{})
	}
	for name, c := range map[string]struct {
		reply, request []byte
		want           bool
	}{
		"same":                          {reply(FlagQR, questionText), query, true},
		"other case":                    {reply(FlagQR, strings.ToUpper(questionText)), query, true},
		"not a reply":                   {query, query, false},
		"other opcode":                  {reply(FlagQR, questionText), update, false},
		"other name":                    {reply(FlagQR, "\x03wwx"+questionText[4:]), query, false},
		"longer name":                   {reply(FlagQR, "\x01a"+questionText), query, false},
		"other type":                    {reply(FlagQR, questionText[:10]+"\x00\x02\x00\x01"), query, false},
		"bare NOERROR":                  {reply(FlagQR, ""), query, false},
		"bare NXDOMAIN":                 {reply(FlagQR|dns.RcodeNameError, ""), query, true},
		"bare NXDOMAIN, for a transfer": {reply(FlagQR|dns.RcodeNameError, ""), NewQuery(Root, dns.TypeAXFR, 0, false), false},
		"bare error":                    {reply(FlagQR|dns.RcodeRefused, ""), query, true},
		"bare BADVERS":                  {extended(dns.RcodeBadVers, Answer, 0), withEDNS, true},
		"bare BADVERS, without EDNS":    {extended(dns.RcodeBadVers, Answer, 0), query, false},
		"bare BADVERS with an answer":   {extended(dns.RcodeBadVers, Answer, 1), withEDNS, false},
		"bare BADVERS with a referral":  {extended(dns.RcodeBadVers, Authority, 1), withEDNS, false},
		"bare BADVERS, cut short":       {extended(dns.RcodeBadVers, Answer, 0)[:HeaderSize+10], withEDNS, false},
		"bare BADCOOKIE":                {extended(dns.RcodeBadCookie, Answer, 0), withEDNS, true},
		"bare NOERROR with EDNS":        {extended(dns.RcodeSuccess, Answer, 0), withEDNS, false},
		"an error's header alone":       {withCount(reply(FlagQR|dns.RcodeRefused, ""), Question, 1), query, true},
		"NOERROR's header alone":        {withCount(reply(FlagQR, ""), Question, 1), query, false},
		"bare TC":                       {reply(FlagQR|FlagTC, ""), query, true},
		"bare, for an update":           {reply(FlagQR|dns.OpcodeUpdate<<11, ""), update, true},
	} {
		if got := Answers(c.reply, c.request); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestReply(t *testing.T) {
	var got dns.Msg
	request := NewQuery(MustName("www.test"), dns.TypeMX, FlagRD|FlagAD, true)
	if err := got.Unpack(scanned(t, request).Reply(nil, dns.RcodeBadTime, FlagRA, ExtendedError{7, "late"})); err != nil {
		t.Fatal(err)
	}
	want := dns.MsgHdr{Response: true, RecursionDesired: true, RecursionAvailable: true, Rcode: dns.RcodeBadTime}
	why := *got.IsEdns0().Option[0].(*dns.EDNS0_EDE)
	if got.MsgHdr != want || got.Question[0].Qtype != dns.TypeMX || !got.IsEdns0().Do() || why != (dns.EDNS0_EDE{InfoCode: 7, ExtraText: "late"}) {
		t.Errorf("got %v", &got)
	}
}

func TestAppendRecord(t *testing.T) {
	const name = " a.example.test. "
	for _, text := range []string{
		"A 192.0.2.1", "NS" + name, "SOA" + name + name + "1 2 3 4 5", "MX 1" + name, "MINFO" + name + name, `TXT "\192\012"`,
	} {
		rr := must(dns.NewRR("Www.example.test. 60 " + text))
		m := scanned(t, must((&dns.Msg{Compress: true, Answer: []dns.RR{rr, rr}}).Pack()))
		want := must((&dns.Msg{Answer: []dns.RR{rr}}).Pack())[HeaderSize:]
		for r := range m.Records() {
			if got, err := m.AppendRecord([]byte("x"), r); string(got) != "x"+string(want) {
				t.Errorf("%s: got %q, %v", text, got, err)
			}
		}
	}
	// Expansion can push data past its 16-bit length.
	m := scanned(t, message(0, record("\x00", dns.TypeHIP, "\x00\x00\x00\x00"+strings.Repeat("\xc0\x0c", 7000))))
	if _, err := m.AppendRecord(nil, slices.Collect(m.Records())[0]); !errors.Is(err, errExpansion) {
		t.Errorf("got %v", err)
	}
}

func addShapes(f *testing.F) {
	for _, c := range shapes {
		if len(c.msg) <= MinUDPSize {
			f.Add(c.msg)
		}
	}
}

func FuzzScan(f *testing.F) {
	addShapes(f)
	f.Fuzz(func(t *testing.T, msg []byte) {
		var m Message
		err := m.Scan(msg, TypeSIGZERO)
		if len(msg) >= HeaderSize { // Even a malformed request gets a well-formed refusal.
			if reply := m.Reply(nil, dns.RcodeFormatError, 0, ExtendedError{0, "x"}); check(reply) != nil || !Answers(reply, msg) {
				t.Errorf("the refusal is %x", reply)
			}
		}
		if name := m.QName(); len(name) != len(m.RawQName()) { // A log may ask, whatever the fault.
			t.Errorf("the question's name is both %q and %q", name, m.RawQName())
		}
		if err != nil {
			return
		}
		end := m.QuestionEnd
		for _, r := range slices.AppendSeq(slices.Collect(m.Records()), m.SignatureRecords()) {
			if r.Start != end || MustName(m.Owner(r).String()) != m.Owner(r) {
				t.Errorf("%+v does not begin at %d, or its name does not read back", r, end)
			}
			end = r.End
			_, _ = m.AppendRecord(nil, r)
		}
		if end != len(msg) || scanned(t, m.Stripped(nil)).Scheme != Unsigned {
			t.Errorf("the records end at %d of %d, or stripping leaves a signature", end, len(msg))
		}
	})
}

func BenchmarkScan(b *testing.B) {
	msg := message(1, aRecord, aRecord, optRecord)
	var m Message
	for b.Loop() {
		_ = m.Scan(msg, TypeSIGZERO)
	}
}
