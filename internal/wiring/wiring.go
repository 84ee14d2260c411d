// Package wiring has the parts that the daemon gives to a proxy, beyond its public options.
// Whatever is in proxy.Options must stay as it is for other programs, and these may change.
package wiring

import (
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
)

// Parts may all be nil.
type Parts struct {
	// LogQueue is what the proxy's log writes to. Without one, that log must not block.
	LogQueue *logqueue.Queue
	// OnPanic is told of each panic, which then ends only its request. If it is nil, a panic
	// ends the process.
	OnPanic panics.Guard
	// Registrar keeps names and leases.
	Registrar *names.Registrar
	// MarkQuota bounds the marks of those who register and claim names.
	MarkQuota *once.Quota
	// Revoked are the keys whose signatures fail, and Uses is told of those that verify.
	Revoked *keylist.Revoked
	Uses    *keylist.Recorder
	// Issuers vouch for the tokens of workloads.
	Issuers *token.Issuers
}

// OldRegistrarOptions is the type of proxy.Options.Registrar, which is no longer used.
type OldRegistrarOptions struct {
	Leases                                      bool
	LeaseMin, LeaseMax, KeyLeaseMax             time.Duration
	MaxNames, MaxNamesPerSource, MaxNamesPerKey int
	Reserved                                    []string
}
