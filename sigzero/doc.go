// Package sigzero signs and verifies DNS messages with public keys: SIG(0)
// (RFC 2931) and its successor SIGZERO
// (draft-eastlake-dnssd-rfc2931bis-sigzero-01, "the draft" below). "SIG Zero"
// means either.
//
// Messages are plain bytes, as they travel, without a stream's length prefix.
// They are never repacked and never modified, so the package works beside any
// DNS library.
//
// A signature covers one of three things, and [Signer] and [Verifier] have a
// method for each:
//
//	a request                       SignRequest  ParseRequest
//	a reply and its request         SignReply    ParseReply
//	a message and the one before    SignNext     ParseNext
//
// Verifying takes two steps, so that a server can order its checks by cost.
// Parsing is cheap, and gives the unverified names of the signers; the caller then finds
// those keys, and [Message.Verify] does the cryptography.
//
// Keys, Signers and Verifiers are safe for concurrent use.
package sigzero
