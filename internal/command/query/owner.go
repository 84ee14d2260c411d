package query

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func (q *Query) checkOwnerFlags() error {
	switch on := len(q.OwnerSigned) > 0; {
	case !on && len(q.OwnerKeys) > 0:
		return exit.Usagef("--owner-keys needs --owner-signed DOMAIN")
	case on && (!q.Validate || q.isTransfer()):
		return exit.Usagef("--owner-signed needs --validate, and cannot check a transfer")
	case on && q.SimpleAnchors != "":
		return exit.Usagef("give --owner-signed or --simple-anchors, not both")
	case on && len(q.OwnerKeys) == 0 && q.Anchors == "":
		return exit.Usagef("--owner-signed needs --owner-keys or --anchors, or no key would be trusted")
	}
	return nil
}

// ownerSigned is exchange for --owner-signed. It prints only what a proxy with that setting would
// release, and then the signatures as far as they pass.
func (q *Query) ownerSigned(ctx context.Context, c *client.Client, request []byte) (client.Origin, error) {
	cache := keycache.New(keycache.Options{Timeout: q.Timeout})
	defer cache.Close()
	ring, err := q.ownerKeys(cache, c)
	if err != nil {
		return client.Origin{}, err
	}
	reader := c.Reader(q.OwnerSigned, func(ctx context.Context, s datasig.Signature) ([]*sigzero.PublicKey, error) {
		if !ring.Proves(s.Signer.String()) {
			return nil, nil
		}
		keys, err := ring.Keys(ctx, keycache.Request{Name: s.Signer.String()})
		return ring.Trusted(keys), err
	})
	reader.HasOwner = func(name wire.Name) bool { return len(ring.Pinned(name.String())) > 0 }
	reply, err := c.Exchange(ctx, request)
	if err != nil {
		return client.Origin{}, err
	}
	m := reply.Message()
	if !dnssec.Conclusive(m.Rcode()) {
		return reply.Origin, reply.Err()
	}
	question := q.message().Question[0]
	a, err := reader.Answer(ctx, wire.RRset{Name: wire.MustName(question.Name), Type: question.Qtype}, m, func(wire.Name) bool { return true })
	if err == nil {
		a.CapTTLs(time.Now())
		err = q.printVerdict(reply, dnssec.ValidatedReply{Rcode: a.Rcode, Answer: a.Answer, Authority: a.Authority, Additional: a.Additional})
	}
	w := io.Writer(q.out)
	if q.short { // A script may be reading standard output.
		w = q.stderr
	}
	return reply.Origin, concludeOwners(w, a.Proofs, ring, err)
}

func concludeOwners(w io.Writer, proofs []datasig.Proof, ring *keycache.Ring, err error) error {
	for _, p := range proofs {
		s, set, trust, source := p.Signature, p.Records[0].RRset(), "proven from an anchor", ""
		if len(ring.Pinned(s.Signer.String())) > 0 {
			trust = "pinned"
		}
		if p.SignedAs != set.Name {
			source = "made from " + p.SignedAs.String() + ", "
		}
		fmt.Fprintf(w, ";; signed   %s: %sby key %d of %s (%s) until %s\n",
			datasig.Describe(set), source, s.KeyTag, s.Signer, trust, s.Ends(time.Now()).Format(time.RFC3339))
	}
	switch {
	case datasig.IsFailure(err):
		fmt.Fprintf(w, ";; BROKEN   %s\n", err)
		return exit.Errorf(exit.Untrusted, "%w", err)
	case err != nil:
		return err
	case len(proofs) > 0:
		fmt.Fprintln(w, ";; OWNER: signed")
	default:
		fmt.Fprintln(w, ";; OWNER: no record here needs a signature, and absence is not proven")
	}
	return nil
}

// ownerKeys returns a ring of the keys in --owner-keys, which can also prove others from --anchors.
func (q *Query) ownerKeys(cache *keycache.Cache, c *client.Client) (_ *keycache.Ring, err error) {
	weak := []sigzero.Algorithm{sigzero.RSASHA1, sigzero.RSASHA1NSEC3SHA1}
	trust := keycache.Trust{Zones: []string{"."}, Filter: func(key *sigzero.PublicKey) bool { return !slices.Contains(weak, key.Algorithm()) }}
	if trust.Pinned, err = keyfile.ReadPublicKeys(q.OwnerKeys...); err != nil {
		return nil, err
	}
	if q.Anchors != "" {
		if trust.Anchors, err = keyfile.ReadAnchors(q.Anchors); err != nil {
			return nil, err
		}
	}
	trust.Lookup = func(ctx context.Context, lookup keycache.Query) (keycache.Answer, error) {
		request := wire.NewQuery(wire.MustName(lookup.Name), lookup.Type, wire.FlagRD|wire.FlagCD, true)
		originalid.Randomize(request)
		reply, err := c.Exchange(ctx, request)
		if err != nil {
			return keycache.Answer{}, err
		}
		return keycache.Answer{Message: reply.Message().Stripped(nil)}, nil
	}
	return cache.Ring(trust)
}
