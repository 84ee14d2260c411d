// Package testpeer is the kit that the tests share. All that it starts is on loopback,
// has recursion and update checks off, and stops when the test ends.
//
//   - Real servers: [BIND], [Knot], [Redis] and the like, with a [Zone]; and [Proxy].
//   - Scripted servers: [Mock], [Relay] and [Serve].
//   - Clients: [Dial] for raw messages, [Dig], [Nsupdate], and [Scrape] for metrics.
//   - Messages and keys: [Query], [Update], [Reply], [Status], [Credential] and [CA].
//   - Checks: [Must], [NoError], [Contains], [Eventually] and [Each].
//
// A test that needs a program that is not installed is skipped, unless CI or
// REQUIRE_PEERS is set in the environment; then it fails.
package testpeer
