package keycache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	maxKeys    = 16   // kept for one name, by default
	maxKeyText = 1752 // in base64: that of ML-DSA-44, the longest that can verify
)

// A lookupResult is the outcome of a lookup.
type lookupResult struct {
	keys    []*sigzero.PublicKey
	expires time.Time
	// certain is false for a failure, and for a denial that anyone could have sent.
	certain bool
	err     error
}

// find looks up the keys of a name.
func (r *Ring) find(ctx context.Context, text string) lookupResult {
	name, err := wire.ParseName(text)
	if err != nil {
		return lookupResult{} // What is not a name has no keys.
	}
	if r.signers[text] {
		// There are few signers and all replies depend on them, so they queue.
		err = r.cache.limiter.signers.Wait(ctx)
	}
	var found lookupResult
	if err == nil {
		found, err = r.fetch(ctx, name)
	}
	if err != nil {
		return lookupResult{err: fmt.Errorf("looking up the KEY of %s: %w", name, err)}
	}
	return found
}

// fetch asks for the KEY RRset, and trusts either the server or DNSSEC for it.
func (r *Ring) fetch(ctx context.Context, name wire.Name) (lookupResult, error) {
	// A resolver that lacks the operator's anchor may think the zone is bogus, so set CD.
	// Without such an anchor, we want the resolver's AD.
	onlyDNSSEC := r.ownAnchors && r.validator.Covers(name)
	asked := r.cache.now()
	reply, err := r.ask(ctx, name, dns.TypeKEY, onlyDNSSEC)
	if err != nil {
		return lookupResult{}, err
	}
	untrusted := reply.whyUntrusted()
	if untrusted == nil && !onlyDNSSEC {
		return r.trustServer(ctx, name, reply.Reply, asked)
	}
	result, err := r.validate(ctx, name, dns.TypeKEY, reply.Reply)
	if err == nil && !result.Secure && reply.doubt != nil {
		err = errors.New("the zone is unsigned, or under no anchor")
	}
	switch {
	case err != nil && !onlyDNSSEC && (reply.doubt != nil || !errors.Is(err, dnssec.ErrBogus)):
		return lookupResult{}, fmt.Errorf("%w, so it needs DNSSEC: %w", untrusted, err)
	case err != nil:
		return lookupResult{}, err
	case !result.Secure:
		return lookupResult{expires: asked.Add(reply.DenialLifetime(asked)), certain: reply.protected}, nil
	}
	records, err := r.ownKeys(ctx, r.dnssecProber(result.Zone), name, result.Records)
	return lookupResult{keys: r.parseKeys(records), expires: result.Expires, certain: true}, err
}

// trustServer accepts a reply without validating it.
func (r *Ring) trustServer(ctx context.Context, name wire.Name, reply *dnssec.Reply, asked time.Time) (lookupResult, error) {
	set := reply.Owned(name, dns.TypeKEY)
	if set == nil || set.Synthesised() {
		return lookupResult{expires: asked.Add(reply.DenialLifetime(asked)), certain: true}, nil
	}
	records, err := r.ownKeys(ctx, r.serverProber(reply.AD && set.Signed()), name, set.Records)
	return lookupResult{keys: r.parseKeys(records), expires: asked.Add(set.Lifetime(asked)), certain: true}, err
}

// A receivedReply is a reply, and what is known of the channel that it came over.
type receivedReply struct {
	*dnssec.Reply
	protected bool
	doubt     error
}

// whyUntrusted returns why the reply cannot be trusted without DNSSEC, or nil if it can.
func (r receivedReply) whyUntrusted() error {
	switch {
	case !r.protected:
		return errors.New("the reply came without TSIG, TLS or a pinned signer")
	case !r.AA && !r.AD:
		return errors.New("the reply has neither AA nor AD")
	}
	return r.doubt
}

func (r *Ring) ask(ctx context.Context, name wire.Name, rrtype uint16, cd bool) (receivedReply, error) {
	answer, err := r.lookup(ctx, Query{Name: name.String(), Type: rrtype, CheckingDisabled: cd})
	if err != nil {
		return receivedReply{}, err
	}
	reply, err := dnssec.ParseReply(answer.Message)
	return receivedReply{reply, answer.Protected, answer.Doubt}, err
}

func (r *Ring) validate(ctx context.Context, name wire.Name, rrtype uint16, reply *dnssec.Reply) (dnssec.Result, error) {
	return r.validator.Validate(ctx, dnssec.Resolver{Fetch: dnssec.QueryFunc(r.askForChain).Fetch}, name, rrtype, reply)
}

// askForChain sets CD, as RFC 6840, 5.9 asks of a validator.
func (r *Ring) askForChain(ctx context.Context, name wire.Name, rrtype uint16) (*dnssec.Reply, error) {
	reply, err := r.ask(ctx, name, rrtype, true)
	return reply.Reply, err
}

// keyRecords sorts an RRset, so that the server's order decides nothing.
func keyRecords(set []dns.RR) []*dns.KEY {
	var records []*dns.KEY
	for _, rr := range set {
		if key, ok := rr.(*dns.KEY); ok && len(key.PublicKey) <= maxKeyText {
			records = append(records, key)
		}
	}
	slices.SortFunc(records, compareKeys)
	return slices.CompactFunc(records, func(a, b *dns.KEY) bool { return compareKeys(a, b) == 0 })
}

func compareKeys(a, b *dns.KEY) int {
	return cmp.Or(cmp.Compare(a.Algorithm, b.Algorithm), cmp.Compare(a.PublicKey, b.PublicKey),
		cmp.Compare(a.Flags, b.Flags), cmp.Compare(a.Protocol, b.Protocol))
}

// parseKeys skips records that cannot verify a message: KEY has other uses too.
func (r *Ring) parseKeys(records []*dns.KEY) []*sigzero.PublicKey {
	var keys []*sigzero.PublicKey
	for _, rr := range records {
		if key, err := sigzero.PublicKeyFromRecord(rr); err == nil && key.Usable() {
			if keys = append(keys, key); len(keys) == r.cache.keysPerName {
				break
			}
		}
	}
	return slices.Clip(keys)
}
