package wire

import "github.com/miekg/dns"

// The methods here return m without its signatures, which they would spoil. buf may be
// m.Bytes, which spoils m. They allocate only if records follow the OPT record.

// Option returns the value of the first EDNS option with a code.
func (m *Message) Option(code uint16) (value []byte, found bool) {
	for c, value := range m.Options() {
		if c == code {
			return value, true
		}
	}
	return nil, false
}

// WithOption returns m with value as its only option of that code, and with an OPT
// record if it had none. value must not lie in buf.
func (m *Message) WithOption(buf []byte, code uint16, value []byte) []byte {
	if !m.HasEDNS() {
		buf = appendOPT(m.Stripped(buf), dns.RcodeSuccess, false, ExtendedError{})
		return closeOPT(appendOption(buf, code, value), len(buf))
	}
	rest := m.afterOPT()
	return rest.appendTo(closeOPT(appendOption(m.otherOptions(buf, code), code, value), m.OPT.Data))
}

// WithoutOption returns m without the options of a code.
func (m *Message) WithoutOption(buf []byte, code uint16) []byte {
	if _, found := m.Option(code); !found {
		return m.Stripped(buf)
	}
	rest := m.afterOPT()
	return rest.appendTo(closeOPT(m.otherOptions(buf, code), m.OPT.Data))
}

// WithoutEDNS returns m without its OPT record, and so with four bits of its RCODE.
func (m *Message) WithoutEDNS(buf []byte) []byte {
	if !m.HasEDNS() {
		return m.Stripped(buf)
	}
	rest := m.afterOPT()
	buf = append(buf[:0], m.Bytes[:m.OPT.Start]...)
	AddCount(buf, Additional, -1-m.Signatures)
	return rest.appendTo(buf)
}

// otherOptions returns m as far as the end of its options, without those of a code.
func (m *Message) otherOptions(buf []byte, code uint16) []byte {
	buf = append(buf[:0], m.Bytes[:m.OPT.Data]...)
	AddCount(buf, Additional, -m.Signatures)
	for c, value := range m.Options() {
		if c != code {
			buf = appendOption(buf, c, value)
		}
	}
	return buf
}

func appendOption(dst []byte, code uint16, value []byte) []byte {
	return append(be.AppendUint16(be.AppendUint16(dst, code), uint16(len(value))), value...)
}

// closeOPT sets the length of the OPT record that ends msg, and whose data begins at an offset.
func closeOPT(msg []byte, data int) []byte {
	be.PutUint16(msg[data-2:], uint16(len(msg)-data))
	return msg
}

// A tail is the additional records that follow an OPT record. Their names are expanded,
// since what they point to may move.
type tail struct {
	records []byte
	// lost counts those with a broken name, of which a checked request has none.
	lost int
}

func (m *Message) afterOPT() (t tail) {
	for off := m.OPT.End; off < m.BodyEnd; {
		r, _ := readRecord(m.Bytes, off, Additional) // Scan has checked it.
		if longer, err := m.AppendRecord(t.records, r); err == nil {
			t.records = longer
		} else {
			t.lost++
		}
		off = r.End
	}
	return t
}

func (t tail) appendTo(msg []byte) []byte {
	AddCount(msg, Additional, -t.lost)
	return append(msg, t.records...)
}
