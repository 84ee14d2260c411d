package registrar

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// What a transaction learns of its zone.

func (tx *transaction) find(ctx context.Context, name wire.Name, qtype uint16) (policy.Finding, error) {
	f, err := tx.upstream.Ask.Find(ctx, tx.draft.Zone, name, qtype)
	if err != nil {
		return f, refusal.PolicyUndecided.Because(err)
	}
	return f, nil
}

// holds asks whether a prerequisite holds. Unlike a query, that is not answered from a wildcard.
func (tx *transaction) holds(ctx context.Context, prerequisite wire.RR) (bool, error) {
	grant, err := permit.Upkeep(permit.Draft{Zone: tx.draft.Zone, Prerequisites: []wire.RR{prerequisite}})
	if err != nil {
		return false, err
	}
	switch reply, err := tx.upstream.Send(ctx, grant); {
	case err != nil:
		return false, refusal.PolicyUndecided.Because(err)
	case reply.Rcode() != dns.RcodeSuccess && !isPrerequisiteFailure(reply.Rcode()):
		return false, serverRefusal(reply.Rcode())
	default:
		return reply.Rcode() == dns.RcodeSuccess, nil
	}
}

// notInUse is the prerequisite that a name has no records (RFC 2136, 2.4.5). Names below it may.
func notInUse(name wire.Name) wire.RR {
	return wire.RR{Owner: string(name), Type: dns.TypeANY, Class: dns.ClassNONE}
}

// ownKeys finds out whether a name is a key's own or free, and has the update rely on
// that. It returns the name's KEY records, and none if it is free.
func (tx *transaction) ownKeys(ctx context.Context, name wire.Name, key *sigzero.PublicKey) ([]wire.RR, error) {
	found, err := tx.find(ctx, name, dns.TypeKEY)
	if err != nil {
		return nil, err
	}
	if !found.Hidden && slices.ContainsFunc(found.Records, func(r wire.RR) bool { return isKey(r, key) }) {
		slices.SortFunc(found.Records, func(a, b wire.RR) int { return strings.Compare(a.Data, b.Data) }) // So that equal plans are equal.
		for _, r := range found.Records {                                                                 // 2.4.2: exactly these.
			tx.require(wire.RR{Owner: r.Owner, Type: r.Type, Class: r.Class, Data: r.Data})
		}
		return found.Records, nil
	}
	free := found.Missing
	if !free && !found.Hidden {
		if free, err = tx.onlyWildcardAnswers(ctx, name); err != nil {
			return nil, err
		}
	}
	if !free {
		return nil, refusal.NameTaken.Because(fmt.Errorf("%s is not free, and has no KEY of the signer's", name))
	}
	tx.require(notInUse(name))
	return nil, nil
}

// onlyWildcardAnswers reports whether a name that seems to exist does not. One that has
// only names below it has no answer, and one that has records is in use.
func (tx *transaction) onlyWildcardAnswers(ctx context.Context, name wire.Name) (bool, error) {
	found, err := tx.find(ctx, name, dns.TypeANY)
	if err != nil || len(found.Records) == 0 {
		return found.Missing, err
	}
	return tx.holds(ctx, notInUse(name))
}

// keyHeaderSize is a KEY's flags and protocol, which say nothing of whose it is.
const keyHeaderSize = 3

func material(key *sigzero.PublicKey) string { return string(key.Data()[keyHeaderSize:]) }

func isKey(r wire.RR, key *sigzero.PublicKey) bool {
	return r.Type == dns.TypeKEY && len(r.Data) > keyHeaderSize && r.Data[keyHeaderSize:] == material(key)
}

// keyID returns what a key is known by in the ledger, under whichever name and flags.
func keyID(key *sigzero.PublicKey) string {
	sum := sha256.Sum256([]byte(material(key)))
	return hex.EncodeToString(sum[:12])
}

// sourceID returns what a quota knows a sender by. An IPv6 host can pick any address in its /64.
func sourceID(addr netip.Addr) string {
	if network, err := addr.Prefix(64); err == nil {
		return network.String()
	}
	return addr.String()
}

// serverRefusal explains an RCODE that an update of our own has got.
func serverRefusal(rcode int) error {
	why, advice := refusal.ServerRefused, "it must be the zone's primary, and let our key update it"
	switch rcode {
	case dns.RcodeServerFailure:
		why, advice = refusal.ServerFailed, "BIND does so past 100 instances of one service: set max-records-per-type 0 for the zone"
	case dns.RcodeRefused:
		advice = "BIND does so for an address whose owner is not a host name: set check-names ignore for the zone; otherwise let our key update it"
	}
	return why.Because(fmt.Errorf("the upstream answered %s; %s", wire.RcodeName(rcode), advice))
}
