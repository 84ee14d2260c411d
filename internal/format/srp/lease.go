package srp

import (
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// OptionLease is the code of the Update Lease option.
const OptionLease = dns.EDNS0UL

var errLeaseSize = errors.New("the Update Lease option has neither 4 nor 8 bytes")

// A Lease is the Update Lease option (RFC 9664, 4). Its times are in seconds, and 0
// means removal.
type Lease struct {
	// Key is for KEY records, and Records for all others.
	Records, Key uint32
	// Short is the form of 4 bytes, whose one time is for both.
	Short bool
}

// LeaseOf returns the option of a message, or nil if it has none.
func LeaseOf(m *wire.Message) (*Lease, error) {
	value, found := m.Option(OptionLease)
	switch {
	case !found:
		return nil, nil
	case len(value) != 4 && len(value) != 8:
		return nil, errLeaseSize
	}
	return &Lease{Records: binary.BigEndian.Uint32(value), Key: binary.BigEndian.Uint32(value[len(value)-4:]), Short: len(value) == 4}, nil
}

// For returns the lease of a type of record.
func (l Lease) For(rrtype uint16) uint32 {
	if rrtype == dns.TypeKEY {
		return l.Key
	}
	return l.Records
}

// Value returns the option's value.
func (l Lease) Value() []byte {
	value := binary.BigEndian.AppendUint32(nil, l.Records)
	if l.Short {
		return value
	}
	return binary.BigEndian.AppendUint32(value, l.Key)
}
