// Package token turns the token that a platform gives a workload into a name for the policy.
//
// A gateway has [Issuers], and a client has a [File]. Both are safe for concurrent use. No error
// holds a token, and the gateway keeps only a hash of one.
//
// go-jose reads and verifies tokens and keys. go-oidc (v3.22) is not used, for these reasons:
//
//   - Its RemoteKeySet fetches when a token fails to verify, with no pause between fetches, and at no
//     other time. So forged tokens set the rate, and without them a withdrawn key counts for ever.
//     It also hides its keys, which we need to price a token, and to end one when its key is withdrawn.
//   - Its IDTokenVerifier does not limit a token's age, and allows a fixed five minutes for nbf. It
//     matches claims' names in any case. Its errors for issuer, audience and nbf differ only in their text.
//   - Its NewProvider could read the discovery document, through an HTTP client with our limits on size,
//     time and redirects. But we need that client for the keys anyway, and a cluster's iss is not its
//     address. It would replace one comparison, and add golang.org/x/oauth2 to the program.
package token
