package client

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Reply is a message that has passed every check that the Client asked for.
type Reply struct {
	// Msg is the reply without its signatures.
	Msg    *dns.Msg
	Origin Origin
	// Request and Bytes are the two messages as they travelled.
	Request, Bytes []byte
	// Server has the transport that carried them.
	Server  Server
	Elapsed time.Duration

	scanned wire.Message
	// rejection is the Error field of a SIGZERO.
	rejection uint16
}

// An Origin says who vouches for a reply. The zero Origin is no one.
type Origin struct {
	// Proof is "SIG(0)", "SIGZERO", "TSIG", or "TLS" for a certificate with a trusted key.
	Proof             string
	Signer, Algorithm string
	// KeyTag means nothing for TSIG.
	KeyTag uint16
	// Verified is false where no key was trusted: the other fields are then only what the reply says.
	Verified bool
}

func keyOrigin(proof, signer string, algorithm sigzero.Algorithm, tag uint16, verified bool) Origin {
	return Origin{Proof: proof, Signer: signer, Algorithm: algorithm.String(), KeyTag: tag, Verified: verified}
}

// String returns a phrase such as "SIG(0) by ns.example. (ED25519, tag 7), verified".
func (o Origin) String() string {
	switch {
	case o.Proof == "":
		return "unsigned"
	case o.Proof == "TSIG":
		return fmt.Sprintf("TSIG by %s (%s), verified", o.Signer, o.Algorithm)
	case o.Verified:
		return fmt.Sprintf("%s by %s (%s, tag %d), verified", o.Proof, o.Signer, o.Algorithm, o.KeyTag)
	}
	return fmt.Sprintf("%s claiming %s (%s, tag %d), NOT checked; to check it, give --trust", o.Proof, o.Signer, o.Algorithm, o.KeyTag)
}

// Err returns nil for NOERROR, and otherwise an [ErrRefused] with the status.
func (r *Reply) Err() error {
	if r.Msg.Rcode == dns.RcodeSuccess {
		return nil
	}
	return r.markIfBusy(fmt.Errorf("%w %s", ErrRefused, r.Status()))
}

type busyError struct{ error }

func (e busyError) Unwrap() error { return e.error }

// IsBusy reports whether err is that of a reply which says only "try later": SERVFAIL, or the Extended
// DNS Error "Not Ready". Such a reply may be unverified, since a server that sheds load does not sign.
func IsBusy(err error) bool {
	_, busy := errors.AsType[busyError](err)
	return busy
}

func (r *Reply) markIfBusy(err error) error {
	isNotReady := func(e *dns.EDNS0_EDE) bool { return e.InfoCode == dns.ExtendedErrorCodeNotReady }
	if r.Msg.Rcode == dns.RcodeServerFailure || slices.ContainsFunc(r.extendedErrors(), isNotReady) {
		return busyError{err}
	}
	return err
}

func (r *Reply) extendedErrors() (all []*dns.EDNS0_EDE) {
	if opt := r.Msg.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if e, ok := option.(*dns.EDNS0_EDE); ok {
				all = append(all, e)
			}
		}
	}
	return all
}

// Status returns the RCODE with the server's reasons, safe to print.
func (r *Reply) Status() string {
	return strings.Join(append([]string{wire.RcodeName(r.Msg.Rcode)}, r.Reasons()...), "; ")
}

// Reasons returns the error in a SIGZERO and the Extended DNS Errors (RFC 8914),
// safe to print.
func (r *Reply) Reasons() []string {
	var reasons []string
	if r.rejection != 0 {
		reasons = append(reasons, "SIGZERO error: "+wire.ErrorName(r.rejection))
	}
	for _, e := range r.extendedErrors() {
		reason := fmt.Sprintf("EDE: %d", e.InfoCode)
		if name, ok := dns.ExtendedErrorCodeToString[e.InfoCode]; ok {
			reason += " (" + name + ")"
		}
		if e.ExtraText != "" {
			reason += ": " + printable.ASCII(e.ExtraText)
		}
		reasons = append(reasons, reason)
	}
	return reasons
}

// unpack sets Msg. Like dig, it refuses compression in a HIP record, which could expand 500 times.
func (r *Reply) unpack(msg []byte) error {
	for record := range r.scanned.Records() {
		if record.Type == dns.TypeHIP && record.End > record.Data {
			if err := rdata.Check(r.scanned.Bytes, record); err != nil {
				return fmt.Errorf("HIP: %w", err)
			}
		}
	}
	r.Msg = new(dns.Msg)
	return r.Msg.Unpack(msg)
}

// An escapedError may quote the network, such as the names in a certificate.
type escapedError struct{ error }

func (e escapedError) Error() string { return printable.ASCII(e.error.Error()) }

func (e escapedError) Unwrap() error { return e.error }
