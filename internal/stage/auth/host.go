package auth

import (
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Host is the proxy's own identity.
type Host struct {
	// Key may be nil.
	Key *sigzero.PrivateKey
	// Type is SIGZERO's record type.
	Type uint16
}

// Signer returns what makes the host's SIG Zeros in a scheme.
func (h Host) Signer(scheme wire.Scheme) sigzero.Signer {
	s := sigzero.Signer{Key: h.Key, Scheme: sigzero.SIGZERO, Type: h.Type}
	if scheme == wire.SIG0 {
		s.Scheme = sigzero.SIG0
	}
	return s
}
