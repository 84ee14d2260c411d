package names

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Keys returns the KEY records at the name that can be read.
func (h Holding) Keys() (keys []*sigzero.PublicKey) {
	for _, r := range h.Records {
		if r.Type != dns.TypeKEY || r.Name() != h.Name {
			continue
		}
		if key, err := auth.ParseKey(h.Name.String(), r.Data); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// Fingerprint is Key, as the log and the list of keys have it.
func (h Holding) Fingerprint() string {
	for _, key := range h.Keys() {
		if auth.LedgerID(key) == h.Key {
			return fingerprint.Of(key).String()
		}
	}
	return h.Key
}
