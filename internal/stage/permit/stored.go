package permit

import (
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
)

// IsUpkeep reports whether the grant is from [Upkeep], so that no client has asked for it.
func (g *Grant) IsUpkeep() bool { return g.upkeep }

// WithStored allows the proxy to sign the granted update with more prerequisites, and with changes to
// the stored form of data signatures.
func (g *Grant) WithStored(prerequisites, stored []wire.RR) (*Grant, error) {
	for _, change := range stored {
		if change.Type != datasig.TypeStored || change.Name() != datasig.StoredAt(change.Name().Parent()) {
			return nil, refusal.Denied.Because(fmt.Errorf("%s lies outside the grant", datasig.Describe(change.RRset())))
		}
	}
	m := g.message
	b := wire.NewBuilder(wire.Flags(m.Bytes), string(m.RawQName()), m.QType, m.QClass)
	more := [...][]wire.RR{wire.Prerequisite: prerequisites, wire.Update: stored, wire.Additional: nil}
	for section := wire.Prerequisite; section <= wire.Additional; section++ {
		for r := range m.Records() {
			if r.Section == section {
				b.Copy(m, r)
			}
		}
		b.Add(section, more[section]...)
	}
	amended := &Grant{message: new(wire.Message), upkeep: g.upkeep}
	msg, err := b.Bytes()
	if err == nil {
		wire.SetID(msg, wire.ID(m.Bytes))
		err = amended.message.Scan(msg, wire.TypeSIGZERO)
	}
	if err != nil {
		return nil, refusal.RequestTooLarge.Because(err)
	}
	return amended, nil
}
