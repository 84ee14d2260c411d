package registrar

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A claim plans an update under a claim rule. One tenure has all that the owner adds at
// and below its name, which bounds it, and lets it all go with the name.
type claim struct{ ordinary }

func (c claim) plan(ctx context.Context, tx *transaction) error {
	name := c.Enrolment.Name
	changes, err := c.open(tx)
	if err != nil {
		return err
	}
	tenures, err := tx.tenures(ctx, name)
	if err != nil {
		return err
	}
	t := tenures[0]
	keys, err := tx.ownKeys(ctx, name, c.Key)
	if err == nil && len(keys) == 0 {
		err = c.take(tx, t, changes)
	}
	if err != nil {
		return err
	}
	if t.kind == kindHost && !c.Enrolment.MayTake {
		return refusal.Denied.Because(fmt.Errorf("%s was registered, not claimed", name))
	}
	if t.zone = tx.draft.Zone; t.kind != kindClaim {
		t.passTo(kindClaim, keyID(c.Key), sourceID(c.Source))
	}

	left := slices.Clone(keys)
	for _, change := range changes {
		left = slices.DeleteFunc(left, change.Deletes)
		if change.Class == dns.ClassINET && (held{RR: change}).isKeyAt(name) {
			left = append(left, change)
		}
		if err := c.apply(ctx, tx, t, held{RR: change}); err != nil {
			return err
		}
	}
	if len(left) == 0 && !c.restoreKeys(tx, t, keys) { // The name must be free for the next.
		tx.change(t.drop(holders)...)
	}
	return nil
}

// take checks that the request may have a name that is free.
func (c claim) take(tx *transaction, t *tenure, changes []wire.RR) error {
	addsKey := func(r wire.RR) bool { return r.Class == dns.ClassINET && r.Name() == t.name && isKey(r, c.Key) }
	switch {
	case !c.Enrolment.MayTake:
		return refusal.Denied.Because(errors.New("a name cannot be taken from this address"))
	case !slices.ContainsFunc(changes, addsKey):
		return refusal.UntrustedKey.Because(fmt.Errorf("%s has no owner, and the update does not add its signer's KEY", t.name))
	case !c.Proven && !c.Source.IsLoopback():
		return refusal.ClaimNeedsStream
	}
	tx.change(t.drop(everything)...) // An instance's PTR records, or none.
	t.kind, t.host, t.instances = kindOrdinary, "", nil
	return nil
}

// restoreKeys puts the KEYs back after "delete my name, and add these", which is how people
// replace their addresses. It reports false if the client has meant to give the name up.
func (c claim) restoreKeys(tx *transaction, t *tenure, keys []wire.RR) bool {
	deletesKey := func(c policy.Change) bool { return c.Type == dns.TypeKEY && c.Name == t.name }
	adds := func(r wire.RR) bool { return r.Class == dns.ClassINET }
	if slices.ContainsFunc(c.Changes, deletesKey) || !slices.ContainsFunc(tx.draft.Changes, adds) {
		return false
	}
	for _, key := range keys {
		if same := tx.before[t.name].find(key); same != nil {
			t.put(*same)
		}
	}
	tx.change(keys...)
	return true
}
