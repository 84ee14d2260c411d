package dnssec

import (
	"errors"
	"fmt"
	"time"
)

// Limits on what is read and kept.
const (
	maxRecords      = 256 // in a reply's answer and authority sections
	maxZoneKeys     = 16
	maxKeyText      = 1024 // in base64; an RSA key of 4096 bits takes 688
	maxIterations   = 100  // of NSEC3 (RFC 9276, 3.2)
	maxZones        = 1024
	maxZoneLifetime = time.Hour
)

var errTooCostly = errors.New("validation is too costly")

// A quota bounds one kind of work in one validation.
type quota struct {
	what        string
	limit, used int
}

func (b *quota) spend() error {
	if b.used >= b.limit {
		return fmt.Errorf("%w: it reached the limit of %d %s", errTooCostly, b.limit, b.what)
	}
	b.used++
	return nil
}

// quotas keep a hostile zone from buying much work with one reply, as in
// KeyTrap (CVE-2023-50387) and its NSEC3 twin (CVE-2023-50868).
type quotas struct{ queries, signatures, mismatches, hashes quota }

func newQuotas() quotas {
	return quotas{
		queries:    quota{what: "queries", limit: 48}, // A name in ip6.arpa has 34 labels.
		signatures: quota{what: "signature checks", limit: 32},
		mismatches: quota{what: "wrong signatures", limit: 8},
		hashes:     quota{what: "NSEC3 hashes", limit: 160},
	}
}
