// Package outcome names the ways in which a request can end.
package outcome

// A Kind is how a request ended.
type Kind uint8

// The kinds.
const (
	Forwarded Kind = iota // It got the upstream's reply.
	Passed                // So it did, untouched.
	Cached                // It got an answer that was fetched for another.
	Local                 // It got our own answer for a locally served zone.
	Repeated              // It got the outcome of its first copy.
	Rejected              // It was wrong, or not allowed.
	Shed                  // We were too busy.
	Failed                // Something that we rely on failed.
	Count
)

// String returns the word that logs and metrics use.
func (k Kind) String() string {
	return [...]string{"forwarded", "passed", "cached", "local", "repeated", "rejected", "shed", "failed"}[k]
}
