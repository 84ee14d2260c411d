package owner

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
)

// Concerns reports whether a message is an update that names anything in the domains. s may be nil.
func (s *Stage) Concerns(m *wire.Message) bool {
	if s != nil && m.IsUpdate() {
		for name := range m.UpdatedNames() {
			if s.Domains.Contain(name) {
				return true
			}
		}
	}
	return false
}

// Screen makes the checks of a client's update that need neither the zone nor a key. They are all
// that an update gets which is passed on untouched.
func (s *Stage) Screen(m *wire.Message, ruling permit.Ruling) error {
	added, signed := map[wire.RRset]bool{}, map[wire.RRset]bool{}
	for r := range m.Records() {
		set := wire.RRset{Name: m.Owner(r), Type: r.Type}
		if r.Section == wire.Additional || !s.Domains.Contain(set.Name) {
			continue
		}
		adds := r.Section == wire.Update && r.Class != dns.ClassANY && r.Class != dns.ClassNONE
		if err := s.screenRecord(r, set, string(m.Data(r)), adds); err != nil {
			return err
		}
		if data := m.Data(r); adds && r.Type == dns.TypeSIG && len(data) >= 2 {
			signed[wire.RRset{Name: set.Name, Type: uint16(data[0])<<8 | uint16(data[1])}] = true
		} else if adds && !datasig.Exempt(r.Type) {
			added[set] = true
		}
	}
	for set := range added {
		if ruling.Grant == nil && !signed[set] {
			return errUnsigned(set)
		}
	}
	return nil
}

func (s *Stage) screenRecord(r wire.Record, set wire.RRset, data string, adds bool) error {
	refuse := func(why refusal.Reason, text string) error {
		return why.Because(fmt.Errorf("%s: %s", datasig.Describe(set), text))
	}
	switch {
	case r.Section == wire.Prerequisite && r.Type == dns.TypeSIG:
		return refuse(refusal.DataUnsupported, "the server has no SIG records that a prerequisite could test")
	case r.Section == wire.Prerequisite && r.Type != datasig.TypeStored:
	case adds && datasig.IsStored(r.Type, data) || s.Domains.Reserve(set.Name):
		return refuse(refusal.DataStoredForm, "that is where the proxy stores signatures")
	case !adds || datasig.Exempt(r.Type):
	case r.Type == dns.TypeDNAME:
		return refuse(refusal.DataUnsupported, "no signature can be stored below a DNAME")
	case r.Class != dns.ClassINET:
		return refuse(refusal.DataUnsupported, "only class IN can be signed")
	case datasig.StoredAt(set.Name) == "":
		return refuse(refusal.DataUnsupported, "the name is too long to have its signatures stored below it")
	}
	return nil
}

func errUnsigned(set wire.RRset) error {
	return refusal.DataUnsigned.Because(fmt.Errorf("%s would be left without a signature", datasig.Describe(set)))
}
