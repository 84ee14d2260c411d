package wire

import "github.com/miekg/dns"

// Append appends the record, uncompressed.
func (r RR) Append(dst []byte) []byte {
	return append(AppendFixed(append(dst, r.Owner...), r.Type, r.Class, r.TTL, len(r.Data)), r.Data...)
}

// Covered returns the type that an RRSIG signs, and for any other record its own.
func (r RR) Covered() uint16 {
	if r.Type == dns.TypeRRSIG && len(r.Data) >= 2 {
		return be.Uint16([]byte(r.Data[:2]))
	}
	return r.Type
}

// CanonicalData returns the RDATA as signatures and digests cover it (RFC 4034, 6.2,
// and RFC 6840, 5.1).
func (r RR) CanonicalData() []byte {
	const typeA6 = 38
	var off, count int
	data := []byte(r.Data)
	switch r.Type {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeSOA, dns.TypeMB, dns.TypeMG, dns.TypeMR,
		dns.TypePTR, dns.TypeMINFO, dns.TypeMX, dns.TypeRP, dns.TypeAFSDB, dns.TypeRT, dns.TypeSIG, dns.TypePX,
		dns.TypeNXT, dns.TypeNAPTR, dns.TypeKX, dns.TypeSRV, dns.TypeDNAME, dns.TypeRRSIG:
		off, count = namesIn(Record{Type: r.Type, Class: r.Class}, data)
	case typeA6: // RFC 2874, 3.1.1: a prefix length, the other bits, and the prefix's name.
		if len(r.Data) > 0 && r.Data[0] <= 128 {
			off, count = 1+(128-int(r.Data[0])+7)/8, 1
		}
	}
	for ; count > 0 && off < len(data); count-- {
		off += len(Lower(data[off : off+expandedSize(data[off:])]))
	}
	return data
}

// AddCompressed is Add that compresses the names in RDATA too, where RFC 3597, 4 allows
// it. The records must have come from [Message.RR], or be as well formed.
func (b *Builder) AddCompressed(s Section, records ...RR) {
	for _, r := range records {
		var off, count int
		data := []byte(r.Data)
		switch r.Type {
		case dns.TypeNS, dns.TypeCNAME, dns.TypeSOA, dns.TypePTR, dns.TypeMX:
			off, count = namesIn(Record{Type: r.Type}, data)
		}
		b.Add(s, RR{Owner: r.Owner, Type: r.Type, Class: r.Class, TTL: r.TTL})
		if b.err != nil {
			return
		}
		start := len(b.msg)
		b.msg = append(b.msg, data[:off]...)
		for range count {
			size := expandedSize(data[off:])
			b.appendName(r.Data[off : off+size])
			off += size
		}
		b.msg = append(b.msg, data[off:]...)
		be.PutUint16(b.msg[start-2:], uint16(len(b.msg)-start))
		if len(b.msg) > MaxSize {
			b.err = errLong
		}
	}
}
