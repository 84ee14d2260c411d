// Package auth is the stage that reads a request and finds out who sent it.
//
// A Request belongs to one goroutine at a time. Reading one, and verifying a TSIG,
// allocates nothing.
package auth

import (
	"strconv"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Class is what a request's signatures have shown.
type Class uint8

// The classes.
const (
	Unchecked    Class = iota // It was refused before they were checked.
	Unsigned                  // It has none.
	Verified                  // Each checks against a trusted key.
	Unverifiable              // None fails, but one cannot be checked.
	Failed                    // One is wrong or out of its window.
	ClassCount
)

func (c Class) String() string {
	return [...]string{"unchecked", "unsigned", "verified", "unverifiable", "failed"}[c]
}

// A Request is a client's message and what is known of its signatures. Only this
// package can put one in a class.
type Request struct {
	message    wire.Message
	wellFormed bool
	ids        originalid.Pair
	arrived    time.Time

	class Class
	doubt error
	// signed, proofs and candidates are for SIG Zeros; record and session for TSIG.
	signed     *sigzero.Message
	proofs     []sigzero.Proof
	candidates []Sender
	record     tsig.Record
	session    tsig.Session
	// presented is nil unless it came with a token.
	presented *presented
}

// Read takes a copy of msg, which has at least a header. It checks its shape and reads
// its signature records.
func (r *Request) Read(msg []byte, v *sigzero.Verifier, now time.Time) error {
	r.arrived, r.ids = now, originalid.Pair{Client: wire.ID(msg), Original: wire.ID(msg)}
	m := &r.message
	err := m.ScanLoosely(append(m.Bytes[:0], msg...), v.Type)
	if err == nil {
		err = m.CheckData()
	}
	switch {
	case err != nil:
	case m.Scheme == wire.Unsigned:
		r.class = Unsigned
	case m.Scheme == wire.TSIG:
		r.record, err = tsig.Parse(m)
		r.ids.Original = r.record.OriginalID
	default:
		r.signed, err = v.ParseRequest(m.Bytes)
		r.ids.Original = m.OriginalID()
	}
	r.wellFormed, r.doubt = err == nil, err
	if err != nil {
		return refusal.Malformed
	}
	return nil
}

// Reset makes r ready for another message.
func (r *Request) Reset() { *r = Request{message: wire.Message{Bytes: wire.Reuse(r.message.Bytes)}} }

// Message returns the message, which must not be changed.
func (r *Request) Message() *wire.Message { return &r.message }

// Privileged reports whether the request is well-formed, and not an ordinary query.
func (r *Request) Privileged() bool { return r.wellFormed && r.message.IsPrivileged() }

// IDs returns the IDs that the request came with.
func (r *Request) IDs() originalid.Pair { return r.ids }

// Arrived returns when the request was read.
func (r *Request) Arrived() time.Time { return r.arrived }

// Class returns what the signatures have shown so far.
func (r *Request) Class() Class { return r.class }

// Doubt returns what is wrong with the request's format or signature, for the log. It is kept here
// because wrapping it in a refusal would allocate for each request of a flood.
func (r *Request) Doubt() error { return r.doubt }

// SIGZeros returns the request's SIG Zeros, verified or not.
func (r *Request) SIGZeros() []sigzero.Signature {
	if r.signed == nil {
		return nil
	}
	return r.signed.Signatures
}

// Proofs returns the SIG Zeros that have been verified.
func (r *Request) Proofs() []sigzero.Proof { return r.proofs }

// TSIG returns the request's TSIG record, or nil.
func (r *Request) TSIG() *tsig.Record {
	if !r.wellFormed || r.message.Scheme != wire.TSIG {
		return nil
	}
	return &r.record
}

// Session returns the chain of MACs that a verified TSIG has begun, for the replies.
func (r *Request) Session() *tsig.Session { return &r.session }

// NamedSigners returns the signers that the request names, verified or not. A SIG Zero's has its algorithm
// and key tag too. A verified token gives the name, whatever its client calls itself.
func (r *Request) NamedSigners() (signers []string) {
	for _, s := range r.SIGZeros() {
		if id := r.Identity(); id != nil {
			s.Signer = id.Name.String()
		}
		signers = append(signers, s.Signer+"/"+s.Algorithm.String()+"/"+strconv.Itoa(int(s.KeyTag)))
	}
	if record := r.TSIG(); record != nil {
		signers = append(signers, record.KeyName().String())
	}
	return signers
}
