package wire

import (
	"errors"
	"math"

	"github.com/miekg/dns"
)

const (
	typeDSYNC = 66
	// gatewayIsName is the gateway type of an IPSECKEY or AMTRELAY that holds a name.
	gatewayIsName = 3
	// namesToEnd stands for as many names as there are before the end of RDATA.
	namesToEnd = math.MaxInt
	// maxExpansion bounds the bytes and pointers that the names in a record's data expand to, as
	// a multiple of the record's size. The two longest names fit in the shortest MINFO, so only
	// a HIP can go over it, with names that it must not compress at all (RFC 8005, 5.6).
	maxExpansion = 51
)

var errExpansion = errors.New("a record is too long once its names are expanded")

// namesIn returns where the run of names in a record's RDATA begins, and how
// many there are. It knows every type whose names some implementation expands,
// which is more than those that may be compressed (RFC 3597, 4).
func namesIn(r Record, data []byte) (start, count int) {
	if len(data) == 0 { // An update's deletions and prerequisites.
		return 0, 0
	}
	switch r.Type {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypePTR,
		dns.TypeNSAPPTR, dns.TypeNXT, dns.TypeDNAME, dns.TypeNSEC, dns.TypeTKEY:
		return 0, 1
	case dns.TypeSOA, dns.TypeMINFO, dns.TypeRP, dns.TypeTALINK:
		return 0, 2
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX, dns.TypeLP, dns.TypeSVCB, dns.TypeHTTPS:
		return 2, 1
	case dns.TypePX:
		return 2, 2
	case typeDSYNC:
		return 5, 1
	case dns.TypeSRV:
		return 6, 1
	case dns.TypeSIG, dns.TypeRRSIG:
		return 18, 1
	}
	return namesAfterVariableFields(r, data)
}

func namesAfterVariableFields(r Record, data []byte) (start, count int) {
	switch {
	case r.Type == dns.TypeA && r.Class == dns.ClassCHAOS:
		return 0, 1
	case r.Type == dns.TypeNAPTR:
		start = 4
		for i := 0; i < 3 && start < len(data); i++ {
			start += 1 + int(data[start])
		}
		return start, 1
	case r.Type == dns.TypeIPSECKEY && len(data) > 1 && data[1] == gatewayIsName:
		return 3, 1
	case r.Type == dns.TypeAMTRELAY && len(data) > 1 && data[1]&0x7F == gatewayIsName:
		return 2, 1
	case r.Type == dns.TypeHIP && len(data) >= 4:
		return 4 + int(data[0]) + int(be.Uint16(data[2:])), namesToEnd
	}
	return 0, 0
}

// eachDataName calls skip with the start of each name in the RDATA of r, until that fails.
// It returns the name's end.
func (m *Message) eachDataName(r Record, skip func(msg []byte, start int) (end int, _ error)) (err error) {
	off, count := namesIn(r, m.Data(r))
	off += r.Data
	for i := 0; i < count && (count != namesToEnd || off != r.End) && err == nil; i++ {
		off, err = skip(m.Bytes[:r.End], off)
	}
	return err
}

// CheckData checks the names inside RDATA as [SkipName] does, and
// that the EDNS options fill their record. A request must pass before its ID or
// its signature is changed: a name that pointed into those bytes would reach the
// upstream with another meaning than the one its sender signed.
func (m *Message) CheckData() error {
	if m.HasRecords() {
		var names nameChecker
		for r := range m.Records() {
			if err := m.eachDataName(r, names.skip); err != nil {
				return err
			}
		}
	}
	size := 0
	for _, value := range m.Options() {
		size += optionHeaderSize + len(value)
	}
	if size != m.OPT.End-m.OPT.Data {
		return errShort
	}
	return nil
}

// AppendRecord appends r with every name expanded, so that it can stand in
// another message.
func (m *Message) AppendRecord(dst []byte, r Record) ([]byte, error) {
	dst = AppendName(dst, m.Bytes, r.Start)
	dst = append(dst, m.Bytes[r.Data-fixedSize:r.Data]...)
	data, copied, room := len(dst), r.Data, min(maxExpansion*(r.End-r.Start), 2*MaxSize)
	err := m.eachDataName(r, func(msg []byte, start int) (int, error) {
		name, err := new(nameChecker).check(msg, start, 0)
		if err != nil {
			return 0, err
		}
		if room -= int(name.size) + int(name.pointers); room < 0 {
			return 0, errExpansion
		}
		dst = AppendName(append(dst, msg[copied:start]...), msg, start)
		copied = int(name.end)
		return copied, nil
	})
	if err != nil {
		return nil, err
	}
	dst = append(dst, m.Bytes[copied:r.End]...)
	if len(dst)-data > MaxSize {
		return nil, errExpansion
	}
	be.PutUint16(dst[data-2:], uint16(len(dst)-data))
	return dst, nil
}

// Serial returns the serial number of an SOA record, and false if r is not one.
func (m *Message) Serial(r Record) (uint32, bool) { return m.soaField(r, 20) }

// NegativeTTL returns the MINIMUM field of an SOA record, and false if r is not one.
func (m *Message) NegativeTTL(r Record) (uint32, bool) { return m.soaField(r, 4) }

func (m *Message) soaField(r Record, fromEnd int) (uint32, bool) {
	const minSOASize = 22
	if r.Type != dns.TypeSOA || r.End-r.Data < minSOASize {
		return 0, false
	}
	return be.Uint32(m.Bytes[r.End-fromEnd:]), true
}
