package simple

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// listRoom is the bytes of names in one ZL. It keeps the usual record under 400 bytes (3, ZL), and the
// three that a denial may need within one datagram.
const listRoom = 160

// A Signer makes the proofs of a zone.
type Signer struct {
	Key ed25519.PrivateKey
	// NextKey, if set, gets a second ZA, and takes the place of Key at From.
	NextKey ed25519.PrivateKey
	From    time.Time
	// Children each get a ZSIG. A child may have several sets while it changes its key.
	Children []KeySet
	// Cross, if set, has the keys of other zones, which each get an XSIG.
	Cross *Anchors

	Now      time.Time
	Lifetime time.Duration
}

// A signing is a Signer at work on one zone.
type signing struct {
	Signer
	zone   wire.Name
	key    ed25519.PrivateKey
	proofs []wire.RR
}

// Sign returns all the zone's proofs, in the order that [WriteProofs] wants.
func (s Signer) Sign(z *Zone) ([]wire.RR, error) {
	soa, err := z.soa()
	if err != nil {
		return nil, err
	}
	if s.Cross != nil && len(s.Cross.links(z.apex)) == 0 {
		return nil, fmt.Errorf("the anchors to vouch for are all of %s itself; give those of another zone", z.apex)
	}
	w := &signing{Signer: s, zone: z.apex, key: s.Key}
	if s.NextKey != nil && s.Now.Unix() >= s.From.Unix() {
		w.key = s.NextKey
	}
	atApex := w.addKeys()
	children := map[wire.Name][]KeySet{}
	for _, child := range s.Children {
		children[child.zone] = append(children[child.zone], child)
	}
	var names []listed
	for n, sets := range z.names() {
		switch {
		case n.name == z.apex:
			sets = append(sets, atApex...)
		case n.kind == delegation && children[n.name] != nil:
			for _, child := range children[n.name] {
				w.addZSIG(child, w.key)
			}
			sets = append(sets, rrd{rrtype: TypeZSIG, ttl: keyTTL})
			delete(children, n.name)
		}
		if n.kind != empty {
			w.addNode(n.name, sets)
		}
		if n.name != z.apex || n.kind == withDNAME {
			names = append(names, n)
		}
	}
	for _, child := range s.Children {
		if children[child.zone] != nil {
			return nil, fmt.Errorf("%s is no child of %s: the zone has no NS records that delegate it", child.zone, z.apex)
		}
	}
	w.addLists(names, uint16(min(negativeTTL(soa), math.MaxUint16)))
	digest := z.digest()
	w.add(record(z.apex, TypeSXFR, 0, ""), digest, digest, w.key)
	return w.proofs, nil
}

// add signs a record that lacks its data.
func (w *signing) add(r wire.RR, body, covered string, key ed25519.PrivateKey) {
	s := signature{RR: r, signer: w.zone, timestamp: uint32(w.Now.Unix()), expire: uint32(w.Lifetime / time.Second), body: body, covered: covered}
	w.proofs = append(w.proofs, s.sign(key))
}

// addKeys adds the ZA, ZSIG and XSIG records of the apex, and returns the RRDs that it needs besides
// those of its data. Each key signs the ZA records, so that an anchor for either one will do.
func (w *signing) addKeys() []rrd {
	private := []ed25519.PrivateKey{w.Key}
	w.proofs = []wire.RR{zoneKey{public: publicHalf(w.Key)}.record(w.zone)}
	if w.NextKey != nil {
		private = append(private, w.NextKey)
		w.proofs = append(w.proofs, zoneKey{uint32(w.From.Unix()), publicHalf(w.NextKey)}.record(w.zone))
	}
	own := KeySet{zone: w.zone, digest: digestOf(w.zone, keyTTL, w.proofs)}
	for _, key := range private {
		w.addZSIG(own, key)
	}
	sets := []rrd{{TypeZA, keyTTL, own.digest}, {rrtype: TypeZSIG, ttl: keyTTL}, {rrtype: TypeZL}, {rrtype: TypeSXFR}}
	if links := w.Cross.links(w.zone); len(links) > 0 {
		w.proofs = append(w.proofs, links...)
		sets = append(sets, rrd{TypeXSIG, keyTTL, digestOf(w.zone, keyTTL, links)})
	}
	return sets
}

func publicHalf(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

func (w *signing) addZSIG(keys KeySet, key ed25519.PrivateKey) {
	body := string(w.zone) + put16(TypeNSIG) + keys.digest
	w.add(record(keys.zone, TypeZSIG, keyTTL, ""), body, body, key)
}

func (w *signing) addNode(name wire.Name, sets []rrd) {
	var ttl uint32 // A proof that ran out before its data would shorten the data's stay in caches.
	for _, d := range sets {
		ttl = max(ttl, d.ttl)
	}
	sets = append(slices.Clip(sets), rrd{rrtype: TypeNSIG, ttl: ttl}, rrd{rrtype: TypeRRD, ttl: ttl})
	digest := ownDigest(name, ttl, sets)
	sets[len(sets)-1].digest = digest
	for _, d := range sets {
		w.proofs = append(w.proofs, record(name, TypeRRD, ttl, d.data()))
	}
	w.add(record(name, TypeNSIG, ttl, ""), string(w.zone), digest, w.key)
}

func (w *signing) addLists(names []listed, negativeTTL uint16) {
	for first := w.zone; ; first = names[0].name {
		n, size := 0, 0
		for ; n < len(names) && size < listRoom; n++ {
			size += 2 + len(names[n].name) - len(w.zone)
		}
		last := w.zone
		if n < len(names) {
			last = names[n].name
		}
		body := listBody(w.zone, first, last, negativeTTL, names[:n])
		w.add(record(w.zone, TypeZL, uint32(negativeTTL), ""), body, body, w.key)
		if names = names[n:]; len(names) == 0 {
			return
		}
	}
}
