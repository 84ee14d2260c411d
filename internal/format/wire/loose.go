package wire

import (
	"bytes"
	"slices"

	"github.com/miekg/dns"
)

// A Loose record has been taken out of its message. Its names are expanded, and in
// the case that they came in.
type Loose struct {
	Owner       []byte
	Type, Class uint16
	TTL         uint32
	Data        []byte
}

// Loosen returns a copy of r that does not depend on m.
func (m *Message) Loosen(r Record) (Loose, error) {
	b, err := m.AppendRecord(nil, r)
	if err != nil {
		return Loose{}, err
	}
	end := plainNameEnd(b, 0)
	return Loose{Owner: b[:end:end], Type: r.Type, Class: r.Class, TTL: r.TTL, Data: b[end+fixedSize:]}, nil
}

// plainNameEnd returns the offset after an expanded name.
func plainNameEnd(b []byte, off int) int {
	for off < len(b) && b[off] != 0 {
		off += 1 + int(b[off])
	}
	return min(off+1, len(b))
}

// Name returns the owner.
func (l Loose) Name() Name { return Name(Lower(bytes.Clone(l.Owner))) }

// Append appends the record, uncompressed.
func (l Loose) Append(dst []byte) []byte {
	return append(AppendFixed(append(dst, l.Owner...), l.Type, l.Class, l.TTL, len(l.Data)), l.Data...)
}

// Covered returns the type that an RRSIG signs, and for any other record its own.
func (l Loose) Covered() uint16 {
	if l.Type == dns.TypeRRSIG && len(l.Data) >= 2 {
		return be.Uint16(l.Data)
	}
	return l.Type
}

// CanonicalData returns the RDATA as signatures and digests cover it (RFC 4034, 6.2,
// and RFC 6840, 5.1).
func (l Loose) CanonicalData() []byte {
	const typeA6 = 38
	var off, count int
	switch l.Type {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeSOA, dns.TypeMB, dns.TypeMG, dns.TypeMR,
		dns.TypePTR, dns.TypeMINFO, dns.TypeMX, dns.TypeRP, dns.TypeAFSDB, dns.TypeRT, dns.TypeSIG, dns.TypePX,
		dns.TypeNXT, dns.TypeNAPTR, dns.TypeKX, dns.TypeSRV, dns.TypeDNAME, dns.TypeRRSIG:
		off, count = namesIn(Record{Type: l.Type, Class: l.Class}, l.Data)
	case typeA6: // RFC 2874, 3.1.1: a prefix length, the other bits, and the prefix's name.
		if len(l.Data) > 0 && l.Data[0] <= 128 {
			off, count = 1+(128-int(l.Data[0])+7)/8, 1
		}
	}
	if count == 0 || off >= len(l.Data) {
		return l.Data
	}
	data, end := bytes.Clone(l.Data), off
	for range count {
		end = plainNameEnd(data, end)
	}
	Lower(data[off:end])
	return data
}

// A Composer builds a message from loose records, and compresses their names.
type Composer struct {
	msg []byte
	// written has the offset of each name so far, by its exact spelling.
	written map[string]int
}

// Compose begins a message with the ID and question of another.
func Compose(request *Message, flags uint16) *Composer {
	c := &Composer{msg: make([]byte, HeaderSize, MinUDPSize), written: map[string]int{}}
	SetID(c.msg, ID(request.Bytes))
	SetFlags(c.msg, flags)
	if name := request.RawQName(); name != nil {
		c.name(name)
		c.msg = be.AppendUint16(be.AppendUint16(c.msg, request.QType), request.QClass)
		SetCount(c.msg, Question, 1)
	}
	return c
}

// Add appends records. Sections must come in their order.
func (c *Composer) Add(s Section, records ...Loose) {
	for _, l := range records {
		c.name(l.Owner)
		c.msg = AppendFixed(c.msg, l.Type, l.Class, l.TTL, 0)
		start := len(c.msg)
		c.data(l)
		be.PutUint16(c.msg[start-2:], uint16(len(c.msg)-start))
	}
	AddCount(c.msg, s, len(records))
}

// Bytes returns the message, which may be longer than [MaxSize].
func (c *Composer) Bytes() []byte { return c.msg }

func (c *Composer) data(l Loose) {
	copied := 0
	// RFC 3597, 4 allows no later type to be compressed.
	if slices.Contains([]uint16{dns.TypeNS, dns.TypeCNAME, dns.TypeSOA, dns.TypePTR, dns.TypeMX}, l.Type) {
		off, count := namesIn(Record{Type: l.Type}, l.Data)
		c.msg, copied = append(c.msg, l.Data[:off]...), off
		for range count {
			end := plainNameEnd(l.Data, copied)
			c.name(l.Data[copied:end])
			copied = end
		}
	}
	c.msg = append(c.msg, l.Data[copied:]...)
}

func (c *Composer) name(name []byte) {
	const pointer, reach = 0xC000, 0x4000
	for ; name[0] != 0; name = name[1+name[0]:] {
		if off, ok := c.written[string(name)]; ok {
			c.msg = be.AppendUint16(c.msg, pointer|uint16(off))
			return
		}
		if len(c.msg) < reach {
			c.written[string(name)] = len(c.msg)
		}
		c.msg = append(c.msg, name[:1+name[0]]...)
	}
	c.msg = append(c.msg, 0)
}
