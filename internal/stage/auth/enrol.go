package auth

import (
	"encoding/base64"
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// OfferedKeys returns the KEY records with which an enrolment asks to take its name.
func (r *Request) OfferedKeys(e *policy.Enrolment) (offered []wire.RR) {
	switch {
	case !e.MayTake:
	case e.Registration == nil:
		for record := range r.message.Records() {
			if record.Section == wire.Update && record.Type == dns.TypeKEY && record.Class == dns.ClassINET && r.message.Owner(record) == e.Name {
				offered = append(offered, wire.RR{Data: string(r.message.Data(record))})
			}
		}
	case e.Registration.Key.Data != "":
		offered = append(offered, e.Registration.Key)
	}
	return offered
}

// Candidates returns the keys among records that could have made the request's only SIG Zero.
func (r *Request) Candidates(e *policy.Enrolment, records []wire.RR) (candidates []Sender) {
	const mostKeys = 8
	s := &r.signed.Signatures[0]
	for _, record := range records {
		data := record.Data
		if len(data) <= keyHeaderSize || sigzero.Algorithm(data[3]) != s.Algorithm || len(candidates) == mostKeys {
			continue
		}
		key, err := ParseKey(s.Signer, record.Data)
		if err == nil && (s.Matches(key) || e.Registration != nil && (s.KeyTag == 0 || s.KeyTag == key.Tag())) {
			candidates = append(candidates, Sender{Key: key, Origin: Enrolled})
		}
	}
	return candidates
}

// keyHeaderSize is that of the flags, protocol and algorithm.
const keyHeaderSize = 4

// ParseKey reads the data of a KEY record of class IN.
func ParseKey(name, data string) (*sigzero.PublicKey, error) {
	if len(data) <= keyHeaderSize {
		return nil, errors.New("the KEY record has no key")
	}
	return sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: name, Rrtype: dns.TypeKEY, Class: dns.ClassINET},
		Flags: binary.BigEndian.Uint16([]byte(data[:2])), Protocol: data[2], Algorithm: data[3], PublicKey: base64.StdEncoding.EncodeToString([]byte(data[keyHeaderSize:])),
	}})
}

// verifyRegistration allows for devices without a clock or a key tag. Any failure is REFUSED
// (RFC 9665, 3.3.3).
func (r *Request) verifyRegistration() error {
	r.class = Failed
	if len(r.candidates) == 0 {
		r.doubt = errors.New("its KEY is not accepted; see ALGORITHMS")
		return refusal.BadRegistration
	}
	var proof sigzero.Proof
	proof, r.doubt = r.signed.VerifyRegistration(r.candidates[0].Key)
	if r.doubt != nil {
		return refusal.BadRegistration
	}
	r.class, r.proofs = Verified, []sigzero.Proof{proof}
	return nil
}
