package datasig

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The limits for one answer.
const (
	maxQueries = 96
	// MaxChecks is for [Checker.Limit].
	MaxChecks = 2 * MaxPerName
)

// ErrNoAnswer is wrapped by the error for a reply that neither answers nor denies.
var ErrNoAnswer = errors.New("the server answered")

// A Reader finds and checks the signatures for one answer. It trusts nothing that a server says.
type Reader struct {
	Checker
	Domains Domains
	// Fetch sends a query, and returns nil once check accepts a reply. If check fails, Fetch may
	// try another server, and otherwise returns check's error.
	Fetch func(ctx context.Context, q wire.RRset, check func(*wire.Message) error) error
	// HasOwner, if set, reports whether a name is known to have a key, so that no wildcard answers for it.
	HasOwner func(wire.Name) bool
	// Saw, if set, is told what a server stores for a name, before that is checked.
	Saw func(wire.Name, []Signature)

	queries int
	// stored has the signatures of the names that have passed a check.
	stored map[wire.Name][]Signature
}

// A Proof is an RRset, and a signature of it that has passed.
type Proof struct {
	Records   []wire.RR
	Signature Signature
	// SignedAs is the name of the records, or the wildcard that they were made from.
	SignedAs wire.Name
}

// Prove finds a signature for the records of one RRset. An error is a [Failure], or means that the
// signatures or their keys could not be fetched.
func (r *Reader) Prove(ctx context.Context, records []wire.RR) (Proof, error) {
	return r.proveAs(ctx, records, records[0].Name(), records[0].Name())
}

// proveAs tries the signatures of signedAs. If that has none at all, it may not exist, and a wildcard
// beside source may have answered.
func (r *Reader) proveAs(ctx context.Context, records []wire.RR, signedAs, source wire.Name) (proof Proof, _ error) {
	err := r.withStored(ctx, signedAs, func(signatures []Signature) (err error) {
		above := source.Parent()
		if len(signatures) == 0 && above != "" && r.Domains.Contain(above) && (r.HasOwner == nil || !r.HasOwner(source)) {
			proof, err = r.proveAs(ctx, records, above.Wildcard(), above)
			return err
		}
		proof, err = r.firstValid(ctx, signatures, signedAs, records)
		return err
	})
	return proof, err
}

func (r *Reader) firstValid(ctx context.Context, signatures []Signature, signedAs wire.Name, records []wire.RR) (Proof, error) {
	failure := fail(Unsigned, records[0].RRset(), "has no signature of its owner")
	var undecided error
	for _, s := range signatures {
		if s.Covered != records[0].Type {
			continue
		}
		err := r.Check(ctx, s, signedAs, records)
		switch f, judged := errors.AsType[*Failure](err); {
		case err == nil:
			return Proof{Records: records, Signature: s, SignedAs: signedAs}, nil
		case !judged: // Another signer's key may be at hand.
			undecided = err
		case f.Fault > failure.Fault:
			failure = f
		}
	}
	if undecided != nil {
		return Proof{}, undecided
	}
	return Proof{}, failure
}

// Signed returns a proof for each of a name's own signatures that passes.
func (r *Reader) Signed(ctx context.Context, name wire.Name) (proofs []Proof, _ error) {
	signatures, sets, err := r.Stored(ctx, name)
	if err != nil {
		return nil, err
	}
	for _, s := range signatures {
		records := sets[s.Covered]
		if records == nil {
			continue
		}
		switch err := r.Check(ctx, s, name, records); {
		case err == nil:
			proofs = append(proofs, Proof{Records: records, Signature: s, SignedAs: name})
		case !IsFailure(err):
			return nil, err
		}
	}
	return proofs, nil
}

// Stored returns a name's signatures, and by type those of their RRsets that the server gives. It checks nothing.
func (r *Reader) Stored(ctx context.Context, name wire.Name) (signatures []Signature, sets map[uint16][]wire.RR, _ error) {
	if err := r.withStored(ctx, name, func(found []Signature) error { signatures = found; return nil }); err != nil {
		return nil, nil, err
	}
	sets, asked := map[uint16][]wire.RR{}, map[uint16]bool{}
	for _, s := range signatures {
		if asked[s.Covered] {
			continue
		}
		asked[s.Covered] = true
		err := r.fetch(ctx, wire.RRset{Name: name, Type: s.Covered}, func(records []wire.RR) error {
			if len(records) > 0 {
				sets[s.Covered] = records
			}
			return nil
		})
		if err != nil && !errors.Is(err, ErrNoAnswer) { // A proxy before the server fails what does not pass.
			return nil, nil, err
		}
	}
	return signatures, sets, nil
}

// Refresh asks again what is stored for a name, and tells Saw.
func (r *Reader) Refresh(ctx context.Context, name wire.Name) error {
	delete(r.stored, name)
	return r.withStored(ctx, name, func([]Signature) error { return nil })
}

// withStored shows check the signatures of a name, until it accepts them.
func (r *Reader) withStored(ctx context.Context, name wire.Name, check func([]Signature) error) error {
	at := StoredAt(name)
	if at == "" {
		return check(nil)
	}
	if known := r.stored[name]; len(known) > 0 && check(known) == nil {
		return nil
	}
	return r.fetch(ctx, wire.RRset{Name: at, Type: TypeStored}, func(records []wire.RR) error {
		signatures := ReadStored(records[:min(len(records), MaxChecks)])
		if r.Saw != nil {
			r.Saw(name, signatures)
		}
		if r.stored == nil {
			r.stored = map[wire.Name][]Signature{}
		}
		err := check(signatures)
		if err == nil {
			r.stored[name] = signatures
		}
		return err
	})
}

// fetch shows check the records of an RRset, and nothing else of the reply.
func (r *Reader) fetch(ctx context.Context, q wire.RRset, check func([]wire.RR) error) error {
	if r.queries++; r.queries > maxQueries {
		return fail(TooCostly, q, "takes the answer past %d queries", maxQueries)
	}
	if err := r.work(1, nil); err != nil {
		return err
	}
	return r.Fetch(ctx, q, func(m *wire.Message) error {
		if rcode := m.Rcode(); rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
			return fmt.Errorf("asking for %s: %w %s", Describe(q), ErrNoAnswer, wire.RcodeName(rcode))
		}
		records, err := r.read(m, wire.Answer)
		if err != nil {
			return err
		}
		return check(slices.DeleteFunc(records, func(rr wire.RR) bool { return rr.RRset() != q }))
	})
}

// read returns a section's records, and charges for an unusually long one.
func (r *Reader) read(m *wire.Message, section wire.Section) ([]wire.RR, error) {
	const bytesPerUnit = 4 << 10
	records, err := m.RRs(section)
	if err != nil {
		return nil, &Failure{Wrong, "the reply cannot be read: " + err.Error()}
	}
	size := 0
	for _, rr := range records {
		size += len(rr.Owner) + len(rr.Data)
	}
	if size >= bytesPerUnit {
		err = r.work(size/bytesPerUnit, nil)
	}
	return records, err
}
