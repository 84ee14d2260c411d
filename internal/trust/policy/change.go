package policy

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// An Action is what a record in the update section asks for (RFC 2136, 2.5).
type Action uint8

// The actions.
const (
	Add Action = iota
	Delete
	DeleteRRset
	DeleteAll
)

func (a Action) String() string { return [...]string{"add", "delete", "delete-rrset", "delete-all"}[a] }

// A Change is one record of an update, and the policy's decision on it.
type Change struct {
	Record wire.Record
	Action Action
	Name   wire.Name
	Type   uint16

	Granted bool
	// Rule is nil if none matched.
	Rule *Rule
	// Signer is the signer that Rule and Why refer to, if any.
	Signer wire.Name
	// Key is the key of the signer who is granted the change. It is nil for TSIG.
	Key *sigzero.PublicKey
	Why string

	// Narrowed is set if a DeleteAll goes upstream as deletions of the RRsets in Only. A data
	// signature is narrowed to nothing.
	Narrowed bool
	Only     []uint16
	// Absent lists the types that must not exist at the name of a DeleteAll. They go upstream
	// as prerequisites, so that the decision stays right even if the zone changes meanwhile.
	Absent []uint16

	// covers is the type that a change of a data signature stands for.
	covers uint16
}

// String returns what is asked for, such as "add www.example.test. A".
func (c Change) String() string {
	if c.Action == DeleteAll {
		return c.Action.String() + " " + c.Name.String()
	}
	return c.Action.String() + " " + c.Name.String() + " " + rdata.TypeName(c.Type)
}

// readChanges returns the changes that an update asks for, or the refusal that RFC 2136,
// 3.1 to 3.4.1 requires. It refuses anything that the upstream might read differently.
func readChanges(m *wire.Message, z zone) ([]Change, *Decision) {
	if m.QType != dns.TypeSOA || z.class == 0 || z.class == dns.ClassANY || z.class == dns.ClassNONE {
		return nil, &Decision{Verdict: Malformed, Why: "the zone section is not the SOA of a zone"}
	}
	changes := make([]Change, 0, wire.Count(m.Bytes, wire.Update))
	for r := range m.Records() {
		if r.Section == wire.Additional {
			break
		}
		name := m.Owner(r)
		if !name.Within(z.name) {
			return nil, &Decision{Verdict: NotZone, Why: fmt.Sprintf("%s is outside the zone %s", name, z.name)}
		}
		flaw := flawOf(r, z.class)
		if flaw == "" && r.Section == wire.Update && actionOf(r) == Add { // A bad record can still be deleted.
			flaw = flawOfNew(m, r, name, z.name)
		}
		if flaw != "" {
			return nil, &Decision{Verdict: Malformed, Why: fmt.Sprintf("%s %s: %s", name, rdata.TypeName(r.Type), flaw)}
		}
		if r.Section == wire.Update {
			changes = append(changes, Change{Record: r, Action: actionOf(r), Name: name, Type: r.Type})
		}
	}
	return changes, nil
}

func flawOf(r wire.Record, zoneClass uint16) string {
	prerequisite := r.Section == wire.Prerequisite
	withoutData := r.Class == dns.ClassANY || r.Class == dns.ClassNONE && prerequisite
	switch {
	case r.Class != zoneClass && r.Class != dns.ClassANY && r.Class != dns.ClassNONE:
		return "the class is not the zone's"
	case r.TTL != 0 && (prerequisite || r.Class != zoneClass):
		return "the TTL must be 0"
	case withoutData && r.End > r.Data:
		return "there must be no data"
	case isMeta(r.Type) && (r.Type != dns.TypeANY || !withoutData):
		return "not a type of data"
	}
	return ""
}

// flawOfNew says why a server would refuse to load a zone that contains r, or returns "".
func flawOfNew(m *wire.Message, r wire.Record, name, apex wire.Name) string {
	if err := rdata.Check(m.Bytes, r); err != nil {
		return err.Error()
	}
	switch {
	case r.Type == dns.TypeNS && name.IsWildcard(): // RFC 4592, 4.2
		return "a wildcard cannot be delegated"
	case r.Type == dns.TypeDS && name == apex: // RFC 4035, 2.4
		return "it belongs in the parent zone"
	case r.Type == dns.TypeSOA && name != apex: // RFC 1035, 5.2
		return "it belongs at the apex"
	}
	return ""
}

func actionOf(r wire.Record) Action {
	switch {
	case r.Class == dns.ClassNONE:
		return Delete
	case r.Class != dns.ClassANY:
		return Add
	case r.Type == dns.TypeANY:
		return DeleteAll
	}
	return DeleteRRset
}
