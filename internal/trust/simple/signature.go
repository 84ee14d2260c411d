package simple

import (
	"crypto/ed25519"
	"crypto/sha256"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// MaxLifetime is the longest that a signature counts, whatever it says (6).
	MaxLifetime = 7 * 24 * time.Hour
	// signingContext keeps these signatures apart from whatever else the key may sign.
	signingContext = "Simple Secure DNS\x00"
	// trailerSize is that of the fields that end each signed record: timestamp, expire and signature.
	trailerSize = 8 + ed25519.SignatureSize
)

// A signature is an NSIG, ZSIG, ZL or SXFR record.
type signature struct {
	wire.RR
	signer            wire.Name
	timestamp, expire uint32
	// body is the data before the trailer.
	body string
	// covered is what is signed: the body or, for an NSIG, the digest of its node's RRDs.
	covered string
}

func readSignature(r wire.RR) (signature, error) {
	end := len(r.Data) - trailerSize
	if end < 0 {
		return signature{}, malformed(r)
	}
	s := signature{RR: r, signer: r.Name(), timestamp: get32(r.Data[end:]), expire: get32(r.Data[end+4:]), body: r.Data[:end]}
	s.covered = s.body
	var rest string
	ok := true
	switch r.Type {
	case TypeNSIG:
		s.signer, rest, ok = cutName(s.body)
		ok = ok && rest == ""
	case TypeZSIG:
		s.signer, rest, ok = cutName(s.body)
		ok = ok && len(rest) == 2+sha256.Size && get16(rest) == TypeNSIG
	case TypeSXFR:
		ok = len(s.body) == sha256.Size
	}
	if !ok || !r.Name().Within(s.signer) {
		return signature{}, malformed(r)
	}
	return s, nil
}

// digest returns the digest that ends the body of a ZSIG or an SXFR.
func (s signature) digest() string { return s.body[len(s.body)-sha256.Size:] }

func (s signature) message() []byte {
	return []byte(signingContext + put16(s.Type) + string(s.signer) + put32(s.timestamp) + put32(s.expire) + s.covered)
}

// sign returns the record with its data.
func (s signature) sign(key ed25519.PrivateKey) wire.RR {
	s.Data = s.body + put32(s.timestamp) + put32(s.expire) + string(ed25519.Sign(key, s.message()))
	return s.RR
}

func (s signature) madeBy(key ed25519.PublicKey) bool {
	return ed25519.Verify(key, s.message(), []byte(s.Data[len(s.Data)-ed25519.SignatureSize:]))
}

func (s signature) String() string { return "the " + TypeName(s.Type) + " of " + s.Name().String() }

// made returns the time nearest to now that the timestamp can stand for, since it wraps around (3, NSIG).
func (s signature) made(now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(s.timestamp-uint32(now.Unix()))), 0)
}

func (s signature) lifetime() time.Duration {
	return min(time.Duration(s.expire)*time.Second, MaxLifetime)
}

// validity applies the margins for wrong clocks (6). clockError is the most that ours may be off.
func (s signature) validity(now time.Time, clockError time.Duration) (Validity, error) {
	made, lifetime := s.made(now), s.lifetime()
	v := Validity{Signed: made, Expires: made.Add(lifetime), CacheUntil: made.Add((lifetime * 19 / 20).Truncate(time.Second) - clockError)}
	switch {
	case made.After(now) && made.Sub(now) >= (lifetime/10).Truncate(time.Second)+clockError:
		return v, NotYetValid.Errorf("%s is dated %s, in the future; check the signer's clock and this one", s, timeText(made))
	case !now.Before(v.Expires):
		return v, Expired.Errorf("%s expired at %s; sign %s again", s, timeText(v.Expires), s.signer)
	}
	return v, nil
}

// RenewBy returns when the last third of a signing's lifetime begins. The zone should have been signed again by then.
func RenewBy(signed, expires time.Time) time.Time { return expires.Add(-expires.Sub(signed) / 3) }

func timeText(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Validity says how long something stays proven. The zero Validity sets no limit.
type Validity struct {
	// Signed and Expires are the times of the signature that ends first.
	Signed, Expires time.Time
	// CacheUntil is earlier, by the margins for wrong clocks. From then on, TTLs are 0.
	CacheUntil time.Time
}

// And returns the validity of what rests on both.
func (v Validity) And(other Validity) Validity {
	if !earlier(v.Expires, other.Expires).Equal(v.Expires) {
		v.Signed, v.Expires = other.Signed, other.Expires
	}
	v.CacheUntil = earlier(v.CacheUntil, other.CacheUntil)
	return v
}

func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// CutTTLs lowers the records' TTLs so that no cache keeps them for too long (5.2).
func (v Validity) CutTTLs(records []wire.RR, now time.Time) {
	if !v.CacheUntil.IsZero() {
		cutTTLs(records, uint32(max(0, v.CacheUntil.Sub(now)/time.Second)))
	}
}

func cutTTLs(records []wire.RR, limit uint32) {
	for i := range records {
		records[i].TTL = min(records[i].TTL, limit)
	}
}
