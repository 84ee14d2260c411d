package wire

import "github.com/miekg/dns"

// An RR is a record on its own, for messages of our own making. Its names are
// uncompressed, and in the case they came in.
type RR struct {
	Owner       string
	Type, Class uint16
	TTL         uint32
	Data        string
}

// RR takes r out of its message. It fails for a broken name in the data, which
// [Message.CheckData] rules out, and for a HIP whose pointers expand too far.
func (m *Message) RR(r Record) (RR, error) {
	b, err := m.AppendRecord(nil, r)
	if err != nil {
		return RR{}, err
	}
	end := expandedSize(b)
	return RR{Owner: string(b[:end]), Type: r.Type, Class: r.Class, TTL: r.TTL, Data: string(b[end+fixedSize:])}, nil
}

// RRs returns the records of a section.
func (m *Message) RRs(s Section) (all []RR, _ error) {
	for r := range m.Records() {
		if r.Section == s {
			rr, err := m.RR(r)
			if err != nil {
				return nil, err
			}
			all = append(all, rr)
		}
	}
	return all, nil
}

// expandedSize returns the size of the uncompressed name that b begins with, or 0.
func expandedSize(b []byte) int {
	for off := 0; off < len(b); off += 1 + int(b[off]) {
		if b[off] == 0 {
			return off + 1
		}
	}
	return 0
}

// Canonical returns the Name of an uncompressed name in any case.
func Canonical(name string) Name { return Name(Lower([]byte(name))) }

// Name returns the record's owner.
func (r RR) Name() Name { return Canonical(r.Owner) }

// Same reports whether two are one record to a server: TTL, class and the case of names
// aside (RFC 2136, 1.1.1).
func (r RR) Same(other RR) bool {
	return r.Type == other.Type && len(r.Data) == len(other.Data) && r.Name() == other.Name() &&
		(r.Data == other.Data || r.loweredData() == other.loweredData())
}

func (r RR) loweredData() string {
	switch r.Type { // RFC 3597, 6: in newer types, the case counts.
	case dns.TypeSVCB, dns.TypeHTTPS, dns.TypeLP, dns.TypeTALINK, dns.TypeIPSECKEY, dns.TypeAMTRELAY, dns.TypeHIP, typeDSYNC:
		return r.Data
	}
	data := []byte(r.Data)
	off, count := namesIn(Record{Type: r.Type}, data)
	for range min(count, len(data)) {
		if off >= len(data) {
			break
		}
		size := expandedSize(data[off:])
		Lower(data[off : off+size])
		off += size
	}
	return string(data)
}

// Deletion returns the change that deletes just this record (RFC 2136, 2.5.4).
func (r RR) Deletion() RR {
	return RR{Owner: r.Owner, Type: r.Type, Class: dns.ClassNONE, Data: r.Data}
}

// A Builder makes a message from records, section by section, and compresses their owners.
type Builder struct {
	msg []byte
	// offsets has the names that a pointer can reach, in the case they were written.
	offsets map[string]int
	err     error
}

// NewBuilder begins a message with ID 0 and a question.
func NewBuilder(flags uint16, name string, qtype, qclass uint16) *Builder {
	b := &Builder{msg: make([]byte, HeaderSize, MinUDPSize), offsets: map[string]int{}}
	SetFlags(b.msg, flags)
	SetCount(b.msg, Question, 1)
	b.appendName(name)
	b.msg = be.AppendUint16(be.AppendUint16(b.msg, qtype), qclass)
	return b
}

// NewUpdate begins an update of a zone of class IN.
func NewUpdate(zone Name) *Builder {
	return NewBuilder(dns.OpcodeUpdate<<11, string(zone), dns.TypeSOA, dns.ClassINET)
}

// Add appends records to a section, which is not before that of the last call.
func (b *Builder) Add(s Section, records ...RR) {
	for _, r := range records {
		if b.err != nil {
			return
		}
		b.appendName(r.Owner)
		b.msg = append(AppendFixed(b.msg, r.Type, r.Class, r.TTL, len(r.Data)), r.Data...)
		AddCount(b.msg, s, 1)
		if len(b.msg) > MaxSize {
			b.err = errLong
		}
	}
}

// Copy appends a record of another message.
func (b *Builder) Copy(from *Message, r Record) {
	if b.err != nil {
		return
	}
	var rr RR
	rr, b.err = from.RR(r)
	b.Add(r.Section, rr)
}

// Bytes returns the message, unless it has grown too long.
func (b *Builder) Bytes() ([]byte, error) { return b.msg, b.err }

func (b *Builder) appendName(name string) {
	const pointer = 0xC000
	for name[0] != 0 {
		if offset, seen := b.offsets[name]; seen {
			b.msg = be.AppendUint16(b.msg, pointer|uint16(offset))
			return
		}
		if len(b.msg) < pointerReach {
			b.offsets[name] = len(b.msg)
		}
		label := 1 + int(name[0])
		b.msg, name = append(b.msg, name[:label]...), name[label:]
	}
	b.msg = append(b.msg, 0)
}

// IsName reports whether s is one whole uncompressed name.
func IsName(s string) bool {
	for off := 0; off < len(s) && s[off] <= maxLabelSize; off += 1 + int(s[off]) {
		if s[off] == 0 {
			return off+1 == len(s) && len(s) <= MaxNameSize
		}
	}
	return false
}
