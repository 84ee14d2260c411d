// Package wire reads and splices DNS messages in place.
//
// Signatures cover bytes, and unpacking and repacking a message changes them,
// so nothing here ever rebuilds a message that it was given. Scanning does not
// allocate. No type in this package is safe for concurrent modification.
package wire

import (
	"encoding/binary"
	"strconv"

	"github.com/miekg/dns"
)

// Sizes fixed by RFC 1035.
const (
	HeaderSize  = 12
	MaxSize     = 65535
	MaxNameSize = 255
	MinUDPSize  = 512

	maxLabelSize = 63
	fixedSize    = 10 // TYPE, CLASS, TTL and RDLENGTH
)

// Header flags.
const (
	FlagQR uint16 = 1 << 15
	FlagAA uint16 = 1 << 10
	FlagTC uint16 = 1 << 9
	FlagRD uint16 = 1 << 8
	FlagRA uint16 = 1 << 7
	FlagAD uint16 = 1 << 5
	FlagCD uint16 = 1 << 4

	opcodeMask uint16 = 0xF << 11
	rcodeMask  uint16 = 0xF
)

// A Section is one of the four parts of a message.
type Section uint8

// The sections, and their names in an UPDATE (RFC 2136, 2).
const (
	Question Section = iota
	Answer
	Authority
	Additional

	Prerequisite = Answer
	Update       = Authority
)

var be = binary.BigEndian

// The functions below need a message of at least HeaderSize bytes.

// ID returns the message ID.
func ID(msg []byte) uint16 { return be.Uint16(msg) }

// SetID overwrites the message ID.
func SetID(msg []byte, id uint16) { be.PutUint16(msg, id) }

// Flags returns the second word of the header, opcode and RCODE included.
func Flags(msg []byte) uint16 { return be.Uint16(msg[2:]) }

// SetFlags overwrites the second word of the header.
func SetFlags(msg []byte, flags uint16) { be.PutUint16(msg[2:], flags) }

// Has reports whether any of the given flags is set.
func Has(msg []byte, flags uint16) bool { return Flags(msg)&flags != 0 }

// Opcode returns the kind of message.
func Opcode(msg []byte) int { return int(Flags(msg) & opcodeMask >> 11) }

// Rcode returns the header's four bits of the RCODE. See also [Message.Rcode].
func Rcode(msg []byte) int { return int(Flags(msg) & rcodeMask) }

// Count returns the number of entries that the header gives for a section.
func Count(msg []byte, s Section) int { return int(be.Uint16(msg[4+2*s:])) }

// SetCount overwrites the number of entries in a section.
func SetCount(msg []byte, s Section, n int) { be.PutUint16(msg[4+2*s:], uint16(n)) }

// AddCount changes the number of entries in a section by delta.
func AddCount(msg []byte, s Section, delta int) { SetCount(msg, s, Count(msg, s)+delta) }

// Uint48 reads the 48-bit time of a TSIG or SIGZERO record.
func Uint48(b []byte) int64 { return int64(be.Uint16(b))<<32 | int64(be.Uint32(b[2:])) }

// AppendUint48 appends the 48-bit time of a TSIG or SIGZERO record.
func AppendUint48(b []byte, v int64) []byte {
	return be.AppendUint32(be.AppendUint16(b, uint16(v>>32)), uint32(v))
}

// RcodeName returns the mnemonic of a message's RCODE.
func RcodeName(rcode int) string {
	if rcode == dns.RcodeBadVers { // Only in a signature record is 16 BADSIG.
		return "BADVERS"
	}
	return ErrorName(uint16(rcode))
}

// ErrorName returns the mnemonic of the Error field of a TSIG or SIGZERO record.
func ErrorName(code uint16) string {
	if name, ok := dns.RcodeToString[int(code)]; ok {
		return name
	}
	return "RCODE" + strconv.Itoa(int(code))
}
