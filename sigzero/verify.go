package sigzero

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// maxWindow bounds how long a signature must be remembered to stop its replay.
	maxWindow = time.Hour
	// maxOperations bounds the public-key work that one message can cause.
	maxOperations = 8
)

// A Verifier has the rules for accepting signatures. The zero value is ready
// to use.
type Verifier struct {
	// Algorithms lists those that are accepted. Nil means all without SHA-1.
	Algorithms []Algorithm
	// ClockSkew is how far in the future a window may begin.
	ClockSkew time.Duration
	// Type is SIGZERO's record type. Zero means [DefaultType].
	Type uint16
	// Now is the clock. Nil means [time.Now].
	Now func() time.Time
}

// A Message is a well-formed message whose signatures are yet to be verified.
// It points into the bytes that were parsed, and is for one goroutine.
type Message struct {
	// Signatures is empty if the message is unsigned or has a TSIG.
	Signatures []Signature

	verifier Verifier
	coverage coverage
	now      time.Time
}

// A Proof is a signature that has been verified.
type Proof struct {
	Signature *Signature
	Key       *PublicKey

	data []byte
}

// Digest returns a hash of the data that the signature covers. Use it to detect a replay.
// The signature's own bytes cannot do that, since anyone can re-encode them.
func (p Proof) Digest() [sha256.Size]byte { return sha256.Sum256(p.data) }

// ParseRequest reads the signatures of a request. It fails only with [ErrFormat].
func (v Verifier) ParseRequest(request []byte) (*Message, error) {
	return v.parse(asRequest, request, nil)
}

// ParseReply reads the signatures of a reply. request is given as it was sent.
func (v Verifier) ParseReply(reply, request []byte) (*Message, error) {
	return v.parse(asReply, reply, request)
}

// ParseNext reads the signatures of a later message of a stream. previous is the
// message before it, as received, and must have been verified.
func (v Verifier) ParseNext(msg, previous []byte) (*Message, error) {
	return v.parse(asNext, msg, previous)
}

func (v Verifier) parse(p position, msg, other []byte) (*Message, error) {
	c, err := newCoverage(p, msg, other, v.Type)
	if err != nil {
		return nil, err
	}
	m := &Message{verifier: v, coverage: c, now: timeFrom(v.Now)}
	if !c.self.Scheme.PublicKey() {
		return m, nil
	}
	for r := range c.self.SignatureRecords() {
		s, err := parseSignature(&c.self, r, m.now)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrFormat, err)
		}
		m.Signatures = append(m.Signatures, s)
	}
	return m, nil
}

// Stripped returns a copy of the message without its SIG Zeros.
func (m *Message) Stripped() []byte {
	if len(m.Signatures) == 0 {
		return bytes.Clone(m.coverage.self.Bytes)
	}
	return m.coverage.self.Stripped(nil)
}

// Screen makes the checks on one of m's signatures that need no key. If it
// fails, the key is not worth fetching: verifying would fail in the same way.
func (m *Message) Screen(s *Signature) error {
	now := time.Unix(m.now.Unix(), 0)
	window := s.NotAfter.Sub(s.NotBefore)
	switch {
	case s.NotAfter.IsZero():
		return fmt.Errorf("%w: the SIG(0) by %s has no times", ErrNoKey, s.Signer)
	case window < 0 || window > maxWindow:
		return fmt.Errorf("%w: a window of %s is not accepted", ErrBadTime, window)
	case now.After(s.NotAfter):
		return fmt.Errorf("%w: it ended %s ago", ErrBadTime, now.Sub(s.NotAfter))
	case now.Add(m.verifier.ClockSkew).Before(s.NotBefore):
		return fmt.Errorf("%w: it begins in %s", ErrBadTime, s.NotBefore.Sub(now))
	case s.Scheme == SIGZERO && m.coverage.position != asRequest && s.OriginalID != m.coverage.originalID():
		return fmt.Errorf("%w: its Original ID is %d, not %d", ErrBadSignature, s.OriginalID, m.coverage.originalID())
	case !m.verifier.accepts(s.Algorithm):
		return fmt.Errorf("%w: algorithm %s is not accepted", ErrNoKey, s.Algorithm)
	}
	return nil
}

func (v Verifier) accepts(a Algorithm) bool {
	if v.Algorithms == nil {
		return suites[a] != nil && !a.usesSHA1()
	}
	return suites[a] != nil && slices.Contains(v.Algorithms, a)
}

// Verify checks every signature against the trusted keys, and returns a proof
// for each. [ErrNoKey] means that none is wrong but one could not be checked.
// It does at most eight public-key operations.
func (m *Message) Verify(keys ...*PublicKey) ([]Proof, error) {
	if len(m.Signatures) == 0 {
		return nil, ErrUnsigned
	}
	for i := range m.Signatures {
		if err := m.Screen(&m.Signatures[i]); err != nil && !errors.Is(err, ErrNoKey) {
			return nil, err
		}
	}
	var (
		proofs       []Proof
		unverifiable error
		operations   = maxOperations
	)
	for i := range m.Signatures {
		switch proof, err := m.prove(&m.Signatures[i], keys, &operations); {
		case errors.Is(err, ErrNoKey):
			unverifiable = err
		case err != nil:
			return nil, err
		default:
			proofs = append(proofs, proof)
		}
	}
	if unverifiable != nil {
		return nil, unverifiable
	}
	return proofs, nil
}

// VerifyAny returns the first signature that one of the keys verifies, and ignores the
// others. It suits replies, to which forwarders may add signatures.
// It does at most eight public-key operations.
func (m *Message) VerifyAny(keys ...*PublicKey) (Proof, error) {
	failure, operations := ErrUnsigned, maxOperations
	for i := range m.Signatures {
		proof, err := m.prove(&m.Signatures[i], keys, &operations)
		if err == nil {
			return proof, nil
		}
		if i == 0 || errors.Is(failure, ErrNoKey) {
			failure = err
		}
	}
	return Proof{}, failure
}

// prove tries each key that matches s, and counts down the operations left.
func (m *Message) prove(s *Signature, keys []*PublicKey, operations *int) (Proof, error) {
	if err := m.Screen(s); err != nil {
		return Proof{}, err
	}
	if !slices.ContainsFunc(keys, s.Matches) {
		return Proof{}, fmt.Errorf("%w: %s with algorithm %d and tag %d", ErrNoKey, s.Signer, s.Algorithm, s.KeyTag)
	}
	for _, data := range m.signedData(s) {
		for _, key := range keys {
			if !s.Matches(key) {
				continue
			}
			if *operations--; *operations < 0 {
				return Proof{}, fmt.Errorf("%w: it needs more than %d public-key operations", ErrBadSignature, maxOperations)
			}
			if suites[s.Algorithm].verify(key.key, data, s.Value) {
				return Proof{Signature: s, Key: key, data: data}, nil
			}
		}
	}
	return Proof{}, fmt.Errorf("%w by %s with tag %d", ErrBadSignature, s.Signer, s.KeyTag)
}

// signedData returns each form of the data that s may cover, the likelier first.
func (m *Message) signedData(s *Signature) [][]byte {
	c, head := &m.coverage, slices.Clip(s.head) // Each form needs its own bytes.
	ours := c.data(s.Scheme, head, s.OriginalID, false)
	switch {
	case s.loweredHead != nil: // dnsjava sends the signer as typed but hashes it in lower case.
		return [][]byte{ours, c.data(s.Scheme, slices.Clip(s.loweredHead), s.OriginalID, false)}
	case s.Scheme == SIGZERO && c.position != asRequest && wire.ID(c.self.Bytes) != s.OriginalID:
		return [][]byte{ours, c.data(s.Scheme, head, s.OriginalID, true)}
	}
	return [][]byte{ours}
}
