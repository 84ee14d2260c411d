package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// DefaultValidity is how long a data signature lasts.
	DefaultValidity = 24 * time.Hour
	maxValidity     = 10 * 365 * DefaultValidity
	// backdate is how long before it is made a data signature begins, for readers whose clocks are behind.
	backdate = 5 * time.Minute
)

func (o *Options) chooseValidity(c *Client) error {
	switch {
	case o.SignFor != 0 && !o.SignData:
		return exit.Usagef("--sign-for needs --sign-data")
	case o.SignFor != 0 && (o.SignFor < time.Second || o.SignFor > maxValidity):
		return exit.Usagef("--sign-for must be from 1s to 87600h, which is ten years")
	case o.SignData:
		c.DataValidity = cmp.Or(o.SignFor, DefaultValidity)
	}
	return nil
}

// Message returns the reply as it travelled.
func (r *Reply) Message() *wire.Message { return &r.scanned }

// Reader returns one that asks this client's server, and trusts the keys that a function gives.
func (c *Client) Reader(domains datasig.Domains, keys func(context.Context, datasig.Signature) ([]*sigzero.PublicKey, error)) *datasig.Reader {
	fetch := func(ctx context.Context, q wire.RRset, check func(*wire.Message) error) error {
		request := wire.NewQuery(q.Name, q.Type, wire.FlagRD|wire.FlagCD, false)
		originalid.Randomize(request)
		reply, err := c.Exchange(ctx, request)
		if err != nil {
			return err
		}
		return check(reply.Message())
	}
	return &datasig.Reader{Checker: datasig.Checker{Keys: keys, Now: c.now, Limit: datasig.MaxChecks}, Domains: domains, Fetch: fetch}
}

// signData returns an update with a SIG record by each of the client's keys, for each RRset that it
// changes and leaves non-empty (RFC 2137, 4.2). If it deletes a KEY, all that name's RRsets get one.
//
// Of the records that the zone already has, it signs only those that one of these keys has signed
// before. Otherwise a server could have the owner sign whatever it liked.
func (c *Client) signData(ctx context.Context, update []byte) ([]byte, error) {
	var m wire.Message
	if err := m.Scan(update, c.sigzeroType()); err != nil {
		return nil, err
	}
	if !m.IsUpdate() {
		return update, nil
	}
	prerequisites, err := m.RRs(wire.Prerequisite)
	changes, changesErr := m.RRs(wire.Update)
	additional, additionalErr := m.RRs(wire.Additional)
	if err := errors.Join(err, changesErr, additionalErr); err != nil {
		return nil, err
	}
	b, required := wire.NewBuilder(wire.Flags(update), string(m.RawQName()), m.QType, m.QClass), datasig.Required(prerequisites)
	b.Add(wire.Prerequisite, prerequisites...)
	b.Add(wire.Update, changes...)
	for _, edits := range datasig.EditsOf(changes) {
		sets, err := c.setsToSign(ctx, edits, required)
		if err != nil {
			return nil, fmt.Errorf("reading the signed records of %s: %w", edits.Name, err)
		}
		for _, records := range sets {
			signatures, err := c.signSet(records)
			if err != nil {
				return nil, err
			}
			b.Add(wire.Update, signatures...)
		}
	}
	b.Add(wire.Additional, additional...)
	signed, err := b.Bytes()
	if err != nil {
		return nil, fmt.Errorf("with its data signatures the update is too long; split it: %w", err)
	}
	wire.SetID(signed, wire.ID(update))
	return signed, nil
}

// setsToSign returns the RRsets of one name, as they will be.
func (c *Client) setsToSign(ctx context.Context, edits *datasig.Edits, required map[wire.RRset][]wire.RR) (sets [][]wire.RR, _ error) {
	needsNone := func(t uint16) bool { return t == dns.TypeSIG || datasig.Exempt(t) }
	types, changesKey := slices.DeleteFunc(edits.Types(), needsNone), edits.Deletes(dns.TypeKEY) && !edits.Emptied
	before := map[uint16][]wire.RR{}
	if changesKey || slices.ContainsFunc(types, func(t uint16) bool { return !edits.Replaces(t) }) {
		proofs, err := c.Reader(nil, c.ownKeys).Signed(ctx, edits.Name)
		if err != nil {
			return nil, err
		}
		for _, p := range proofs {
			if before[p.Signature.Covered] = withTTL(p.Records, p.Signature.TTL); changesKey {
				types = append(types, p.Signature.Covered)
			}
		}
	}
	slices.Sort(types)
	for _, rrtype := range slices.Compact(types) {
		if records, known := required[wire.RRset{Name: edits.Name, Type: rrtype}]; known {
			ttl := uint32(300) // A prerequisite has none.
			if signed := before[rrtype]; signed != nil {
				ttl = signed[0].TTL
			}
			before[rrtype] = withTTL(records, ttl)
		}
		after, _ := edits.After(rrtype, before[rrtype])
		if added := edits.Added(rrtype); len(added) > 0 { // A server gives the whole set the new TTL.
			after = withTTL(after, added[0].TTL)
		}
		if len(after) > 0 {
			sets = append(sets, after)
		}
	}
	return sets, nil
}

func (c *Client) ownKeys(context.Context, datasig.Signature) (keys []*sigzero.PublicKey, _ error) {
	for _, key := range c.Keys {
		keys = append(keys, key.Public())
	}
	return keys, nil
}

func withTTL(records []wire.RR, ttl uint32) []wire.RR {
	records = slices.Clone(records)
	for i := range records {
		records[i].TTL = ttl
	}
	return records
}

func (c *Client) signSet(records []wire.RR) (signatures []wire.RR, _ error) {
	name, now := records[0].Name(), c.now()
	for _, key := range c.Keys {
		if !datasig.MaySign(key.Public(), name) {
			continue
		}
		s, err := datasig.Sign(key, records, now.Add(-backdate), now.Add(c.DataValidity))
		if err != nil {
			return nil, err
		}
		signatures = append(signatures, s.Record(name, s.TTL))
	}
	if len(signatures) == 0 {
		return nil, fmt.Errorf("no key may sign the data of %s; give a key pair with that name, a wildcard key above it that has a signatory field, or the zone's key", name)
	}
	return signatures, nil
}
