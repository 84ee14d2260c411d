package dnssec

import "time"

// Limits on what is read and kept.
const (
	maxRecords      = 256       // in the answer and authority sections of a KEY lookup's reply
	maxRRsets       = 256       // in a section of any reply
	maxExpanded     = 512 << 10 // [Reply.Size]
	recordOverhead  = 64
	maxDenials      = 32 // RRsets of one zone that are searched for a denial
	maxAliases      = 16
	maxRetriesEach  = 2 // of one query whose reply is bogus
	maxSignatures   = 8 // that are relayed with one RRset
	maxZoneKeys     = 16
	maxKeyText      = 1752 // in base64, of ML-DSA-44; the longest RSA key takes 1372
	maxIterations   = 100  // of NSEC3 (RFC 9276, 3.2)
	maxZones        = 4096
	maxZoneLifetime = time.Hour
	// minZoneLifetime is how long a zone's keys are kept even if its answers fail.
	minZoneLifetime = 10 * time.Second
	// maxWait bounds how long a validation waits for zones that others are fetching.
	maxWait = time.Second
)

// Work is charged in units of about one Ed25519 verification.
const (
	bytesPerUnit  = 32 << 10
	roundsPerUnit = 256 // of SHA-1
	queryCost     = 1
	// maxQueryUnits allows for a denial from a zone with the costliest RSA keys there can be.
	maxQueryUnits = 4096
	// maxLookupUnits is lower, since no budget pays for a KEY lookup's work.
	maxLookupUnits = 512
)

// A quota bounds one kind of work in one validation.
type quota struct {
	what        string
	limit, used int
}

func (q *quota) spend() error { return q.take(1) }

func (q *quota) take(n int) error {
	if q.used+n > q.limit {
		return tooCostly("it reached the limit of %d %s", q.limit, q.what)
	}
	q.used += n
	return nil
}

// quotas stop a hostile zone from causing much work with one reply, as in KeyTrap
// (CVE-2023-50387) and the like attack on NSEC3 (CVE-2023-50868).
type quotas struct{ queries, retries, signatures, arithmetic, mismatches, hashes quota }

// newQuotas returns quotas that are enough for the given number of unrelated chains of trust,
// and allow signature checks the given units in all.
func newQuotas(chains, units int) quotas {
	return quotas{
		queries:    quota{what: "queries", limit: 32 + 16*chains}, // A name in ip6.arpa has 34 labels.
		signatures: quota{what: "signature checks", limit: 32 * chains},
		arithmetic: quota{what: "units of public-key work", limit: units},
		retries:    quota{what: "retries", limit: 4},
		mismatches: quota{what: "wrong signatures", limit: 8},
		hashes:     quota{what: "NSEC3 hashes", limit: 160 * chains},
	}
}
