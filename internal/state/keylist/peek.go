package keylist

import "github.com/sig0proxy/sig0proxy/internal/state/statefile"

// HasRevocations reports whether a key was ever revoked in a state file.
func HasRevocations(r statefile.Reader) bool { return readText(r, New(nil, "").revocations.name) != "" }
