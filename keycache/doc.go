// Package keycache finds the public keys of a signer's name: keys that the
// operator has pinned, or KEY records that it looks up, validates and caches.
//
// A [Cache] stores what has been looked up, and lasts as long as the process. A
// [Ring] is one configuration's view of it: which names are pinned, which may be
// looked up, and what makes an answer trustworthy.
//
// The package opens no socket and signs nothing. Its queries go through a
// [LookupFunc], which must never ask for a key itself: a lookup whose reply needs
// another lookup is the deadly embrace that the SIGZERO draft warns of (section 4).
//
// Caches and Rings are safe for concurrent use. No lock is held while a lookup
// waits or validates. The slices of keys that they return are shared, and must
// not be modified.
package keycache
