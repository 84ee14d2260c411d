package auth

import (
	"encoding/base64"
	"encoding/binary"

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

// Candidates returns those of some KEY records that could have made the request's one SIG Zero.
func (r *Request) Candidates(e *policy.Enrolment, records []wire.RR) (keys []*sigzero.PublicKey) {
	const headerSize, mostKeys = 4, 8
	s := &r.signed.Signatures[0]
	for _, record := range records {
		data := []byte(record.Data)
		if len(data) <= headerSize || sigzero.Algorithm(data[3]) != s.Algorithm || len(keys) == mostKeys {
			continue
		}
		key, err := sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: dns.DNSKEY{
			Hdr:   dns.RR_Header{Name: s.Signer, Rrtype: dns.TypeKEY, Class: dns.ClassINET},
			Flags: binary.BigEndian.Uint16(data), Protocol: data[2], Algorithm: data[3], PublicKey: base64.StdEncoding.EncodeToString(data[headerSize:]),
		}})
		if err == nil && (s.Matches(key) || e.Registration != nil && (s.KeyTag == 0 || s.KeyTag == key.Tag())) {
			keys = append(keys, key)
		}
	}
	return keys
}

// VerifyEnrolment is VerifySIGZeros for keys that nobody vouches for. It shows only that
// the sender holds one.
func (r *Request) VerifyEnrolment(e *policy.Enrolment, keys []*sigzero.PublicKey) error {
	if e.Registration == nil {
		if err := r.VerifySIGZeros(keys); err != nil || r.class == Verified {
			return err
		}
		return refusal.UntrustedKey
	}
	if len(keys) == 0 {
		return refusal.BadRegistration
	}
	proof, err := r.signed.VerifyRegistration(keys[0])
	if r.doubt = err; err != nil {
		r.class = Failed
		return refusal.BadRegistration // RFC 9665, 3.3.3
	}
	r.class, r.proofs = Verified, []sigzero.Proof{proof}
	return nil
}
