package sigzero

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// FlagsHost is the flags field of an ordinary host's KEY record.
const FlagsHost uint16 = 0x0200

const (
	flagNoAuthentication = 0x8000 // RFC 2535, 3.1.2
	protocolDNSSEC       = 3
	protocolAll          = 255
	keyHeaderSize        = 4 // flags, protocol, algorithm
)

var be = binary.BigEndian

// A PublicKey is a KEY record, parsed once and immutable.
type PublicKey struct {
	name  string
	owner wire.Name
	class uint16
	rdata []byte
	tag   uint16
	key   crypto.PublicKey
}

// ParsePublicKey reads one KEY record in zone-file notation.
func ParsePublicKey(record string) (*PublicKey, error) {
	rr, err := dns.NewRR(record)
	if err != nil {
		return nil, err
	}
	key, ok := rr.(*dns.KEY)
	if !ok {
		return nil, errors.New("not a KEY record")
	}
	return PublicKeyFromRecord(key)
}

// PublicKeyFromRecord converts a KEY record. The error wraps [ErrAlgorithm] if
// the algorithm is unknown.
func PublicKeyFromRecord(rr *dns.KEY) (*PublicKey, error) {
	owner, err := wire.ParseName(rr.Hdr.Name)
	if err != nil {
		return nil, err
	}
	material, err := base64.StdEncoding.DecodeString(rr.PublicKey)
	if err != nil {
		return nil, fmt.Errorf("the key is not base64: %w", err)
	}
	suite, ok := suites[Algorithm(rr.Algorithm)]
	if !ok {
		return nil, fmt.Errorf("%w %s", ErrAlgorithm, Algorithm(rr.Algorithm))
	}
	rdata := append(append(be.AppendUint16(nil, rr.Flags), rr.Protocol, rr.Algorithm), material...)
	key, err := suite.decode(rdata[keyHeaderSize:]) // So that a long key is in memory only once.
	if err != nil {
		return nil, err
	}
	return &PublicKey{
		name: owner.String(), owner: owner, class: rr.Hdr.Class,
		rdata: rdata, tag: rr.KeyTag(), key: key,
	}, nil
}

// NewPublicKey makes a KEY record of class IN for an RSA, ECDSA or Ed25519 key
// from the standard library, or an Ed448 or ML-DSA-44 key from Cloudflare's CIRCL.
func NewPublicKey(name string, flags uint16, algorithm Algorithm, key crypto.PublicKey) (*PublicKey, error) {
	suite, ok := suites[algorithm]
	if !ok {
		return nil, fmt.Errorf("%w %s", ErrAlgorithm, algorithm)
	}
	material := suite.encode(key)
	if material == nil {
		return nil, fmt.Errorf("a %T is not a key for %s", key, algorithm)
	}
	return PublicKeyFromRecord(&dns.KEY{DNSKEY: dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: name, Rrtype: dns.TypeKEY, Class: dns.ClassINET},
		Flags: flags, Protocol: protocolDNSSEC, Algorithm: uint8(algorithm),
		PublicKey: base64.StdEncoding.EncodeToString(material),
	}})
}

// Name returns the owner name in lower case, with its final dot.
func (k *PublicKey) Name() string { return k.name }

// Class returns the record's class.
func (k *PublicKey) Class() uint16 { return k.class }

// Flags returns the flags field, signatory bits included.
func (k *PublicKey) Flags() uint16 { return be.Uint16(k.rdata) }

// Algorithm returns the key's algorithm.
func (k *PublicKey) Algorithm() Algorithm { return Algorithm(k.rdata[3]) }

// Tag returns the key tag (RFC 4034, appendix B).
func (k *PublicKey) Tag() uint16 { return k.tag }

// Data returns the record's RDATA.
func (k *PublicKey) Data() []byte { return bytes.Clone(k.rdata) }

// Usable reports whether the record's protocol and flags allow it to
// authenticate messages (RFC 3008, 3).
func (k *PublicKey) Usable() bool {
	protocol := k.rdata[2]
	return k.Flags()&flagNoAuthentication == 0 && (protocol == protocolDNSSEC || protocol == protocolAll)
}

// Key returns the key in the form that [NewPublicKey] takes. It must not be modified.
// An ML-DSA-44 key is an [MLDSA44PublicKey].
func (k *PublicKey) Key() crypto.PublicKey { return k.key }

// Holds reports whether the record contains the given key, such as that of a TLS
// certificate.
func (k *PublicKey) Holds(key crypto.PublicKey) bool {
	same, ok := k.key.(interface{ Equal(crypto.PublicKey) bool })
	return ok && same.Equal(key)
}

// Equal reports whether two records have the same name, class and data.
func (k *PublicKey) Equal(other *PublicKey) bool {
	return k.owner == other.owner && k.class == other.class && bytes.Equal(k.rdata, other.rdata)
}

// String returns the record in zone-file notation, without a TTL.
func (k *PublicKey) String() string {
	return fmt.Sprintf("%s %s KEY %d %d %d %s", k.name, dns.Class(k.class), k.Flags(), k.rdata[2], k.rdata[3],
		base64.StdEncoding.EncodeToString(k.rdata[keyHeaderSize:]))
}
