// Package replay remembers the signatures of granted updates, so that each update
// is applied at most once and its repeats get the first outcome.
//
// A Store is safe for concurrent use. A Pending belongs to one goroutine at a time.
//
// Besides marks, a store keeps a [Trace] for a few seconds at each name that an unsigned
// datagram has touched, for up to 100,000 names.
//
// Package store describes how marks are stored.
package replay
