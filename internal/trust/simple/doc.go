// Package simple is Simple Secure DNS (draft-ohta-simple-dns-02), with SHA-256 and Ed25519.
//
// A [Signer] makes a zone's proofs, off line. A name server keeps them as [Proofs], and hands out
// those that a question needs. A [Resolver] checks them, from its [Anchors] down. The package sends
// nothing itself. docs/reference/simple-secure-dns.md has the records' layouts, and section numbers in
// comments are the draft's.
//
// A Resolver is safe for concurrent use, and a Lookup belongs to one goroutine. All else is immutable.
package simple
