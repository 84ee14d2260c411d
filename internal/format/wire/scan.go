package wire

import (
	"errors"
	"iter"

	"github.com/miekg/dns"
)

// A Scheme is the kind of transaction signature on a message.
type Scheme uint8

// The schemes. A message never mixes them (draft 4.2).
const (
	Unsigned Scheme = iota
	TSIG
	SIG0
	SIGZERO
)

// String returns the scheme's name as settings, logs and metrics spell it.
func (s Scheme) String() string { return [...]string{"none", "tsig", "sig0", "sigzero"}[s] }

// PublicKey reports whether the scheme is a SIG Zero.
func (s Scheme) PublicKey() bool { return s == SIG0 || s == SIGZERO }

const (
	// TypeSIGZERO is the record type that the draft suggests, until IANA assigns one.
	TypeSIGZERO uint16 = 248
	// MaxSignatures is the most SIGZERO records that a message may carry.
	MaxSignatures = 8
)

var (
	errShort     = errors.New("the message is cut short")
	errLong      = errors.New("the message is longer than 65535 bytes")
	errTrailing  = errors.New("bytes follow the last record")
	errQuestions = errors.New("there is more than one question or zone")
	errOPT       = errors.New("an OPT record is misplaced or repeated")
	errMisplaced = errors.New("a signature is not at the end of the additional section")
	errMixed     = errors.New("signatures are combined in a forbidden way")
	errTooMany   = errors.New("there are more than 8 SIGZERO records")
)

// A Message is a well-formed message and the places in it that matter to a
// forwarder. It points into the bytes that were scanned.
type Message struct {
	Bytes []byte

	// QType and QClass are zero if there is no question.
	QType, QClass uint16
	// QuestionEnd is where the records begin.
	QuestionEnd int
	// OPT is the EDNS record. Its Type is zero if there is none.
	OPT Record

	// Scheme and Signatures are the kind and number of the trailing signatures.
	Scheme     Scheme
	Signatures int
	// BodyEnd is where the signatures begin, or else the end of the message.
	BodyEnd int

	// end is where the last record ends. It is zero if one is malformed.
	end int
}

// A Record locates one resource record in a message.
type Record struct {
	// Start is the offset of the owner name; RDATA is at [Data, End).
	Start, Data, End int
	TTL              uint32
	Type, Class      uint16
	Section          Section
}

// Scan checks that b parses to its last byte, with at most one question and
// with any signatures where they belong, and describes it in m.
func (m *Message) Scan(b []byte, sigzeroType uint16) error {
	end, err := m.scan(b, sigzeroType)
	if err == nil && end < len(b) {
		return errTrailing
	}
	return err
}

// ScanLoosely is Scan, but cuts off what follows an ordinary query or reply that has no
// signature. Small devices pad theirs, and common resolvers let them.
func (m *Message) ScanLoosely(b []byte, sigzeroType uint16) error {
	end, err := m.scan(b, sigzeroType)
	switch {
	case err != nil || end == len(b):
		return err
	case m.Signatures > 0 || m.IsPrivileged():
		return errTrailing
	}
	m.Bytes, m.BodyEnd = b[:end], end
	return nil
}

// scan returns where the last record ends.
func (m *Message) scan(b []byte, sigzeroType uint16) (end int, _ error) {
	*m = Message{Bytes: b, BodyEnd: len(b)}
	if len(b) > MaxSize {
		return 0, errLong
	}
	off, err := QuestionEnd(b)
	if err != nil {
		return 0, err
	}
	m.QuestionEnd = off
	if off > HeaderSize {
		m.QType, m.QClass = be.Uint16(b[off-4:]), be.Uint16(b[off-2:])
	}
	var names nameChecker
	for s := Answer; s <= Additional; s++ {
		for range Count(b, s) {
			r, err := readRecord(b, off, s, &names)
			if err != nil {
				return 0, err
			}
			if err := m.place(&r, sigzeroType); err != nil {
				return 0, err
			}
			off = r.End
		}
	}
	m.end = off
	return off, nil
}

// QuestionEnd checks the header and the question alone, and returns their size.
func QuestionEnd(b []byte) (int, error) {
	switch {
	case len(b) < HeaderSize:
		return 0, errShort
	case Count(b, Question) == 0:
		return HeaderSize, nil
	case Count(b, Question) > 1:
		return 0, errQuestions
	}
	off, err := SkipName(b, HeaderSize)
	if err != nil {
		return 0, err
	}
	if off+4 > len(b) {
		return 0, errShort
	}
	return off + 4, nil
}

func readRecord(b []byte, start int, s Section, names *nameChecker) (Record, error) {
	off, err := names.skip(b, start)
	if err != nil {
		return Record{}, err
	}
	if off+fixedSize > len(b) {
		return Record{}, errShort
	}
	r := recordWithFields(b, start, off, s)
	if r.End > len(b) {
		return Record{}, errShort
	}
	return r, nil
}

// recordAt is readRecord for one that Scan has checked.
func (m *Message) recordAt(start int, s Section) Record {
	return recordWithFields(m.Bytes, start, nameEnd(m.Bytes, start), s)
}

// recordWithFields reads the record whose owner ends at off.
func recordWithFields(b []byte, start, off int, s Section) Record {
	data := off + fixedSize
	return Record{
		Start: start, Data: data, End: data + int(be.Uint16(b[off+8:])), Section: s,
		Type: be.Uint16(b[off:]), Class: be.Uint16(b[off+2:]), TTL: be.Uint32(b[off+4:]),
	}
}

// place notes r if it is an OPT record or a signature, and checks its position.
func (m *Message) place(r *Record, sigzeroType uint16) error {
	switch scheme := m.schemeOf(r, sigzeroType); {
	case scheme == Unsigned && m.Signatures > 0, scheme != Unsigned && r.Section != Additional:
		return errMisplaced
	case r.Type == dns.TypeOPT:
		if m.HasEDNS() || r.Section != Additional || m.Bytes[r.Start] != 0 {
			return errOPT
		}
		m.OPT = *r
	case scheme == Unsigned:
	case m.Signatures == 0:
		m.Scheme, m.Signatures, m.BodyEnd = scheme, 1, r.Start
	case scheme != SIGZERO || m.Scheme != SIGZERO:
		return errMixed
	case m.Signatures == MaxSignatures:
		return errTooMany
	default:
		m.Signatures++
	}
	return nil
}

func (m *Message) schemeOf(r *Record, sigzeroType uint16) Scheme {
	switch {
	case r.Type == dns.TypeTSIG:
		return TSIG
	case r.Type == sigzeroType:
		return SIGZERO
	case r.Type == dns.TypeSIG && r.End-r.Data >= 2 && be.Uint16(m.Bytes[r.Data:]) == 0:
		return SIG0
	}
	return Unsigned
}

// Records yields every record but the signatures, in order. If one is malformed, it yields none.
func (m *Message) Records() iter.Seq[Record] {
	return func(yield func(Record) bool) {
		off := m.QuestionEnd
		for s := Answer; s <= Additional; s++ {
			for n := Count(m.Bytes, s); n > 0 && off < min(m.BodyEnd, m.end); n-- {
				r := m.recordAt(off, s)
				if !yield(r) {
					return
				}
				off = r.End
			}
		}
	}
}

// HasRecords reports whether m has any besides OPT and the signatures. Most queries
// have none, and this spares them a second pass.
func (m *Message) HasRecords() bool { return m.BodyEnd-m.QuestionEnd > m.OPT.End-m.OPT.Start }

// SignatureRecords yields the trailing signatures, in order.
func (m *Message) SignatureRecords() iter.Seq[Record] {
	return func(yield func(Record) bool) {
		for off := m.BodyEnd; off < m.end; {
			r := m.recordAt(off, Additional)
			if !yield(r) {
				return
			}
			off = r.End
		}
	}
}

// Owner returns the name of r.
func (m *Message) Owner(r Record) Name { return NameAt(m.Bytes, r.Start) }

// Data returns the RDATA of r. Names in it may be compressed.
func (m *Message) Data(r Record) []byte { return m.Bytes[r.Data:r.End] }

// RawQName returns the question's name in the case it came in, or nil. Being
// the first name in the message, it is never compressed.
func (m *Message) RawQName() []byte {
	if m.QuestionEnd <= HeaderSize {
		return nil
	}
	return m.Bytes[HeaderSize : m.QuestionEnd-4]
}

// QName returns the name in the question or zone section, or the zero Name.
func (m *Message) QName() Name {
	if m.QuestionEnd <= HeaderSize {
		return ""
	}
	return NameAt(m.Bytes, HeaderSize)
}

// IsUpdate reports whether m has the opcode UPDATE.
func (m *Message) IsUpdate() bool { return Opcode(m.Bytes) == dns.OpcodeUpdate }

// UpdatedNames yields the owner of each of an update's prerequisites and changes or, if
// it has none, its zone.
func (m *Message) UpdatedNames() iter.Seq[Name] {
	return func(yield func(Name) bool) {
		if Count(m.Bytes, Prerequisite)+Count(m.Bytes, Update) == 0 {
			yield(m.QName())
			return
		}
		for r := range m.Records() {
			if r.Section == Additional || !yield(m.Owner(r)) {
				return
			}
		}
	}
}

// IsTransfer reports whether m asks for AXFR or IXFR.
func (m *Message) IsTransfer() bool {
	return Opcode(m.Bytes) == dns.OpcodeQuery && (m.QType == dns.TypeAXFR || m.QType == dns.TypeIXFR)
}

// IsPrivileged reports whether m is anything but an ordinary query.
func (m *Message) IsPrivileged() bool {
	return Opcode(m.Bytes) != dns.OpcodeQuery || m.IsTransfer() || m.QType == dns.TypeTKEY
}

// Answers reports whether reply is a response with the opcode and question of
// request. The question may be missing only from an error, a truncated reply, the reply to
// an UPDATE (RFC 2136, 3.8), and NXDOMAIN to a plain query. IDs are not compared.
func Answers(reply, request []byte) bool {
	end, err := QuestionEnd(reply)
	if len(reply) == HeaderSize { // See [ClearFalseCounts].
		end, err = HeaderSize, nil
	}
	if err != nil || !Has(reply, FlagQR) || Opcode(reply) != Opcode(request) {
		return false
	}
	if end == HeaderSize {
		return Has(reply, FlagTC) || Count(request, Question) == 0 || Opcode(request) == dns.OpcodeUpdate || isErrorFor(reply, request)
	}
	if Count(request, Question) != 1 || len(request) < end {
		return false
	}
	for i := HeaderSize; i < end-4; i++ {
		if lower(reply[i]) != lower(request[i]) {
			return false
		}
	}
	return be.Uint32(reply[end-4:]) == be.Uint32(request[end-4:])
}

// isErrorFor reports whether a reply without a question is an error that request may get.
func isErrorFor(reply, request []byte) bool {
	if rcode := Rcode(reply); rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
		return true
	}
	var m Message
	if m.Scan(request, TypeSIGZERO) != nil {
		return false
	}
	if WholeRcode(reply) > int(rcodeMask) {
		// The header of BADVERS reads as NOERROR. A client that looks no further must find no
		// records to believe, or a forger would not have to know the question.
		return m.HasEDNS() && Count(reply, Answer)+Count(reply, Authority) == 0
	}
	// With no record but OPT, the request has no signature of any type.
	return Rcode(reply) == dns.RcodeNameError && !m.IsPrivileged() && m.Signatures == 0 && !m.HasRecords()
}

// ClearFalseCounts makes a reply that is only a header well-formed. Some servers refuse a request
// with a copy of its header, and leave the counts in it.
func ClearFalseCounts(reply []byte) {
	if len(reply) == HeaderSize {
		clear(reply[4:])
	}
}

// OriginalID returns the Original ID field of the first SIGZERO, or else the
// message ID.
func (m *Message) OriginalID() uint16 {
	if m.Scheme == SIGZERO {
		for r := range m.SignatureRecords() {
			if data := m.Data(r); len(data) >= 4 {
				return be.Uint16(data[2:])
			}
		}
	}
	return ID(m.Bytes)
}
