package policy

import (
	"cmp"
	"context"
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// markDataSignatures finds the changes of SIG records in the owner-signed domains, and the type that
// each stands for. Deleting all of a name's SIGs stands for the type of another change there.
func markDataSignatures(req Request, changes []Change) {
	if len(req.OwnerSigned) == 0 {
		return
	}
	typeAt := map[wire.Name]uint16{}
	for i := range changes {
		c := &changes[i]
		if data := req.Message.Data(c.Record); c.Type == dns.TypeSIG && len(data) >= 2 && req.OwnerSigned.Contain(c.Name) {
			c.covers = binary.BigEndian.Uint16(data)
			typeAt[c.Name] = c.covers
		} else if c.Type != dns.TypeSIG && c.Type != dns.TypeANY {
			typeAt[c.Name] = c.Type
		}
	}
	for i := range changes {
		if c := &changes[i]; c.Type == dns.TypeSIG && c.covers == 0 && req.OwnerSigned.Contain(c.Name) {
			c.covers = cmp.Or(typeAt[c.Name], dns.TypeSIG)
		}
	}
}

// decideDataSignature lets those change a signature who may delete the RRset that it covers. The
// change itself does not go upstream, since no server takes it.
func (u *update) decideDataSignature(ctx context.Context, c *Change) error {
	if !IsClientsType(c.covers) {
		c.Why = "a signature cannot cover that type"
		return nil
	}
	one, err := u.decideRRset(ctx, c, c.covers)
	c.Granted, c.Rule, c.Signer, c.Key, c.Why, c.Narrowed = one.Granted, one.Rule, one.Signer, one.Key, one.Why, true
	return err
}
