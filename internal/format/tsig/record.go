package tsig

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	recordFixedSize = 10 // TYPE, CLASS, TTL and RDLENGTH
	timersSize      = 8  // Time Signed and Fudge
	fieldsSize      = 16 // RDATA but for the algorithm, the MAC and Other Data
	fudgeSeconds    = 300
)

// Errors from this package wrap one of these.
var (
	ErrFormat       = errors.New("malformed TSIG")
	ErrUnsigned     = errors.New("no TSIG")
	ErrBadKey       = errors.New("TSIG by another key")
	ErrBadSignature = errors.New("wrong TSIG")
	ErrBadTime      = errors.New("TSIG out of its time window")
	ErrTruncated    = errors.New("truncated TSIG")
	ErrRejected     = errors.New("the peer rejected our TSIG")
	ErrTooLarge     = errors.New("message too large to sign")
)

var be = binary.BigEndian

// A Record is a TSIG record that has not been verified. It points into its message.
type Record struct {
	OriginalID uint16
	// Error is the extended RCODE in a reply.
	Error uint16

	fields
	message             *wire.Message
	nameAt, algorithmAt int
	mac                 []byte
}

// fields are the TSIG variables that a signer chooses, Error aside.
type fields struct {
	signed int64
	fudge  uint16
	other  []byte
}

// Parse reads the TSIG record of m.
func Parse(m *wire.Message) (Record, error) {
	if m.Scheme != wire.TSIG {
		return Record{}, ErrUnsigned
	}
	var rr wire.Record
	for rr = range m.SignatureRecords() {
		break
	}
	off, err := wire.SkipName(m.Bytes, rr.Data)
	if err != nil || rr.Class != dns.ClassANY || rr.TTL != 0 || rr.End-off < fieldsSize {
		return Record{}, ErrFormat
	}
	data := m.Bytes[off:]
	macSize := int(be.Uint16(data[timersSize:]))
	if len(data) < fieldsSize+macSize {
		return Record{}, ErrFormat
	}
	mac, tail := data[timersSize+2:][:macSize], data[timersSize+2+macSize:]
	if int(be.Uint16(tail[4:])) != len(tail[6:]) {
		return Record{}, ErrFormat
	}
	return Record{
		OriginalID: be.Uint16(tail), Error: be.Uint16(tail[2:]),
		fields:  fields{signed: wire.Uint48(data), fudge: be.Uint16(data[6:]), other: tail[6:]},
		message: m, nameAt: rr.Start, algorithmAt: rr.Data, mac: mac,
	}, nil
}

// KeyName returns the key name in the record.
func (r *Record) KeyName() wire.Name { return wire.NameAt(r.message.Bytes, r.nameAt) }

// NotAfter returns the end of the record's window.
func (r *Record) NotAfter() time.Time { return time.Unix(r.signed+int64(r.fudge), 0) }

// Clock returns the signer's time. In a BADTIME reply, Time Signed is the client's,
// and the server's is in Other Data (RFC 8945, 5.2.3).
func (r *Record) Clock() time.Time {
	if r.Error == dns.RcodeBadTime && len(r.other) == 6 {
		return time.Unix(wire.Uint48(r.other), 0)
	}
	return time.Unix(r.signed, 0)
}

// Digest returns a hash of the data that a request's MAC covers. It identifies a
// replay whatever was done to the ID or to the spelling of the record.
func (r *Record) Digest() [sha256.Size]byte {
	algorithm := wire.NameAt(r.message.Bytes, r.algorithmAt)
	data := r.message.AppendCovered(nil, r.OriginalID)
	return sha256.Sum256(r.appendVariables(data, r.KeyName(), algorithm, r.Error))
}

func (r *Record) appendName(dst []byte, off int) []byte {
	return wire.Lower(wire.AppendName(dst, r.message.Bytes, off))
}

// names reports whether the record has the name and algorithm of key.
func (r *Record) names(key *Key) bool {
	var buf [wire.MaxNameSize]byte
	return wire.Name(r.appendName(buf[:0], r.nameAt)) == key.name &&
		wire.Name(r.appendName(buf[:0], r.algorithmAt)) == key.algorithmName
}

// rejection describes the Error field of a reply.
func (r *Record) rejection() error {
	if r.Error == dns.RcodeBadTime && len(r.other) > 0 {
		offset := r.Clock().Sub(time.Unix(r.signed, 0))
		return fmt.Errorf("%w: BADTIME: its clock differs from ours by %s", ErrRejected, offset)
	}
	return fmt.Errorf("%w: %s", ErrRejected, wire.ErrorName(r.Error))
}

// Reject adds a TSIG without a MAC to reply, for BADKEY and BADSIG. Those replies
// must not be signed (RFC 8945, 5.3.2).
func (r *Record) Reject(reply []byte, code uint16, now time.Time) []byte {
	algorithm := wire.NameAt(r.message.Bytes, r.algorithmAt)
	return fields{signed: now.Unix(), fudge: r.fudge}.appendRecord(reply, r.KeyName(), algorithm, nil, r.OriginalID, code)
}

func (f fields) appendTimers(b []byte) []byte {
	return be.AppendUint16(wire.AppendUint48(b, f.signed), f.fudge)
}

func (f fields) appendTail(b []byte, code uint16) []byte {
	return append(be.AppendUint16(be.AppendUint16(b, code), uint16(len(f.other))), f.other...)
}

// appendVariables appends the end of the signed data (RFC 8945, 4.3.3).
func (f fields) appendVariables(b []byte, name, algorithm wire.Name, code uint16) []byte {
	b = be.AppendUint32(be.AppendUint16(append(b, name...), dns.ClassANY), 0)
	return f.appendTail(f.appendTimers(append(b, algorithm...)), code)
}

// appendRecord adds a TSIG record to the end of msg.
func (f fields) appendRecord(msg []byte, name, algorithm wire.Name, mac []byte, originalID, code uint16) []byte {
	size := len(algorithm) + fieldsSize + len(mac) + len(f.other)
	msg = wire.AppendFixed(append(msg, name...), dns.TypeTSIG, dns.ClassANY, 0, size)
	msg = f.appendTimers(append(msg, algorithm...))
	msg = append(be.AppendUint16(msg, uint16(len(mac))), mac...)
	msg = f.appendTail(be.AppendUint16(msg, originalID), code)
	wire.AddCount(msg, wire.Additional, 1)
	return msg
}
