package simple

import (
	"crypto/ed25519"
	"crypto/sha256"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// keyTTL is the TTL of every ZA. It is fixed because a parent's ZSIG covers it.
	keyTTL = 3600
	// maxKeys is enough for a change of key (3, ZA).
	maxKeys = 2
)

// A zoneKey is the data of a ZA.
type zoneKey struct {
	// start is the timestamp from which signatures are this key's. 0 stands for any time.
	start  uint32
	public ed25519.PublicKey
}

func (k zoneKey) record(zone wire.Name) wire.RR {
	return record(zone, TypeZA, keyTTL, put32(k.start)+string(k.public))
}

// keyDigest is what an anchor or an XSIG knows a key by. It covers one key and no time, so it
// lasts through the steps of a change of key.
func keyDigest(zone wire.Name, key ed25519.PublicKey) string {
	sum := sha256.Sum256(append([]byte(zone), key...))
	return string(sum[:])
}

// A KeySet is the ZA records of a zone.
type KeySet struct {
	zone    wire.Name
	keys    []zoneKey
	records []wire.RR
	digest  string
}

func readKeySet(zone wire.Name, records []wire.RR) (KeySet, error) {
	set := KeySet{zone: zone, records: distinct(pick(records, zone, TypeZA))}
	switch n := len(set.records); {
	case n == 0:
		return set, Missing.Errorf("%s has no ZA", zone)
	case n > maxKeys:
		return set, Wrong.Errorf("%s has more than %d ZA records", zone, maxKeys)
	}
	for _, r := range set.records {
		if len(r.Data) != 4+ed25519.PublicKeySize {
			return set, malformed(r)
		}
		set.keys = append(set.keys, zoneKey{get32(r.Data), ed25519.PublicKey(r.Data[4:])})
	}
	set.digest = digestOf(zone, keyTTL, set.records)
	return set, nil
}

// keyAt returns the key that was in use at a timestamp, or nil.
func (set KeySet) keyAt(timestamp uint32) (key ed25519.PublicKey) {
	var youngest int64
	for _, k := range set.keys {
		age := int64(int32(timestamp - k.start))
		if k.start == 0 {
			age = 1 << 32
		}
		if age >= 0 && (key == nil || age < youngest) {
			key, youngest = k.public, age
		}
	}
	return key
}

// verifies reports whether s is by the key that was in use when s was made.
func (set KeySet) verifies(s signature) bool {
	key := set.keyAt(s.timestamp)
	return key != nil && s.madeBy(key)
}

// anchored returns the keys that have one of the digests.
func (set KeySet) anchored(digests []string) (keys []ed25519.PublicKey) {
	for _, k := range set.keys {
		if slices.Contains(digests, keyDigest(set.zone, k.public)) {
			keys = append(keys, k.public)
		}
	}
	return keys
}
