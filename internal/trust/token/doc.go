// Package token turns the token that a platform gives a workload into a name for the policy.
//
// A gateway has [Issuers], and a client has a [File]. Both are safe for concurrent use. No error
// holds a token, and the gateway keeps only a hash of one.
package token
