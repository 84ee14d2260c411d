package sigzero

import "fmt"

// VerifyRegistration checks the one signature of a service registration (RFC 9665) against
// the key in the registration itself. That shows only that the sender has the key.
//
// Unlike [Message.Verify] it ignores the key's flags, and accepts what devices without a
// clock send: a key tag of 0, and times of 0 and 0. A message without times cannot be told
// from its replay.
func (m *Message) VerifyRegistration(key *PublicKey) (Proof, error) {
	if len(m.Signatures) != 1 {
		return Proof{}, fmt.Errorf("%w: a registration has one signature", ErrFormat)
	}
	s := &m.Signatures[0]
	if err := m.Screen(s); err != nil && (!s.NotAfter.IsZero() || !m.verifier.accepts(s.Algorithm)) {
		return Proof{}, err
	}
	if s.Signer != key.name || s.Algorithm != key.Algorithm() || s.KeyTag != 0 && s.KeyTag != key.tag {
		return Proof{}, fmt.Errorf("%w: %s with algorithm %d and tag %d", ErrNoKey, s.Signer, s.Algorithm, s.KeyTag)
	}
	for _, data := range m.signedData(s) {
		if suites[s.Algorithm].verify(key.key, data, s.Value) {
			return Proof{Signature: s, Key: key, data: data}, nil
		}
	}
	return Proof{}, fmt.Errorf("%w by %s with tag %d", ErrBadSignature, s.Signer, s.KeyTag)
}
