// Package datasig has the data signatures of RFC 2137, mode A: SIG records with which the owner of a
// name signs its RRsets. It makes and checks them, and has the form in which a zone stores them.
// It sends no query itself: the caller does. docs/reference/owner-signed.md is the reference.
//
// A [Checker] and a [Reader] belong to one goroutine. All else is immutable.
package datasig

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// fixedSize is that of a SIG's fields before the signer's name.
const fixedSize = 18

var be = binary.BigEndian

// A Signature is the data of a SIG record that covers an RRset (RFC 2535, 4.1).
type Signature struct {
	Covered   uint16
	Algorithm sigzero.Algorithm
	Labels    uint8
	// TTL is that of the records, as they were signed.
	TTL                   uint32
	Expiration, Inception uint32
	KeyTag                uint16
	Signer                wire.Name
	Value                 string
}

var errMalformed = errors.New("it is not a data signature")

// Parse reads the data of a SIG record, whose signer's name is not compressed.
func Parse(data string) (Signature, error) {
	end := fixedSize
	for end < len(data) && data[end] != 0 {
		end += 1 + int(data[end])
	}
	if end++; end >= len(data) || !wire.IsName(data[fixedSize:end]) {
		return Signature{}, errMalformed
	}
	b := []byte(data[:fixedSize])
	if be.Uint16(b) == 0 { // RFC 3008, 2.1: that is a SIG(0).
		return Signature{}, errMalformed
	}
	return Signature{
		Covered: be.Uint16(b), Algorithm: sigzero.Algorithm(b[2]), Labels: b[3], TTL: be.Uint32(b[4:]),
		Expiration: be.Uint32(b[8:]), Inception: be.Uint32(b[12:]), KeyTag: be.Uint16(b[16:]),
		Signer: wire.Canonical(data[fixedSize:end]), Value: data[end:],
	}, nil
}

// Sign signs the records of one RRset, of which there is at least one.
func Sign(key *sigzero.PrivateKey, records []wire.RR, begins, ends time.Time) (Signature, error) {
	public, name := key.Public(), records[0].Name()
	s := Signature{
		Covered: records[0].Type, Algorithm: public.Algorithm(), Labels: labels(name), TTL: lowestTTL(records),
		Expiration: uint32(ends.Unix()), Inception: uint32(begins.Unix()), KeyTag: public.Tag(), Signer: wire.MustName(public.Name()),
	}
	value, err := key.SignData(s.signedData(name, records))
	if err != nil {
		return Signature{}, fmt.Errorf("signing with %s: %w", public.Name(), err)
	}
	s.Value = string(value)
	return s, nil
}

// Record returns the SIG record of a name.
func (s Signature) Record(name wire.Name, ttl uint32) wire.RR {
	return wire.RR{Owner: string(name), Type: dns.TypeSIG, Class: dns.ClassINET, TTL: ttl, Data: string(s.head()) + s.Value}
}

// Ends returns the last second in which s is valid. Of the times that its 32 bits stand for, that is
// the one closest to now (RFC 2535, 4.1.5).
func (s Signature) Ends(now time.Time) time.Time { return closest(s.Expiration, now) }

// RenewBy returns when three quarters of s's time are over. Its owner should have signed again by then.
func (s Signature) RenewBy(now time.Time) time.Time {
	return s.Ends(now).Add(-s.Ends(now).Sub(closest(s.Inception, now)) / 4)
}

// EndsSoon reports whether [Signature.RenewBy] has passed.
func (s Signature) EndsSoon(now time.Time) bool { return now.After(s.RenewBy(now)) }

func closest(field uint32, now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(field-uint32(now.Unix()))), 0).UTC()
}

// Matches reports whether key has the name, algorithm and tag of the signer. Another key may too.
func (s Signature) Matches(key *sigzero.PublicKey) bool {
	return key.Tag() == s.KeyTag && key.Algorithm() == s.Algorithm && key.Name() == s.Signer.String()
}

// Replaces reports whether s and other are signatures of one type by one key.
func (s Signature) Replaces(other Signature) bool {
	return s.Covered == other.Covered && s.Signer == other.Signer && s.Algorithm == other.Algorithm && s.KeyTag == other.KeyTag
}

func (s Signature) head() []byte {
	b := append(be.AppendUint16(nil, s.Covered), byte(s.Algorithm), s.Labels)
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, s.TTL), s.Expiration), s.Inception)
	return append(be.AppendUint16(b, s.KeyTag), s.Signer...)
}

// signedData returns what s covers, for records at a name (RFC 2535, 4.1.8 and 8).
func (s Signature) signedData(name wire.Name, records []wire.RR) []byte {
	canonical := make([][]byte, len(records))
	for i, r := range records {
		canonical[i] = r.CanonicalData()
	}
	slices.SortFunc(canonical, bytes.Compare)
	data := s.head()
	for _, rdata := range slices.CompactFunc(canonical, bytes.Equal) {
		data = append(wire.AppendFixed(append(data, name...), s.Covered, dns.ClassINET, s.TTL, len(rdata)), rdata...)
	}
	return data
}

// labels counts those of a name, without the root and a wildcard's asterisk (RFC 2535, 4.1.3).
func labels(name wire.Name) (n uint8) {
	if name.IsWildcard() {
		name = name.Parent()
	}
	for ; name != wire.Root; name = name.Parent() {
		n++
	}
	return n
}

func lowestTTL(records []wire.RR) uint32 {
	ttl := records[0].TTL
	for _, r := range records {
		ttl = min(ttl, r.TTL)
	}
	return ttl
}
