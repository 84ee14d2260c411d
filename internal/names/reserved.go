package names

import (
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// DefaultReserved are the labels that software looks up, and trusts, without being asked.
var DefaultReserved = []string{
	"wpad", "isatap", "localhost", "autodiscover", "autoconfig", "mta-sts", "openpgpkey",
	"lyncdiscover", "lyncdiscoverinternal", "enterpriseregistration", "enterpriseenrollment", "msoid",
}

// reservedLabels has each label as a top-level name.
type reservedLabels map[wire.Name]bool

func reserve(labels []string) reservedLabels {
	reserved := reservedLabels{}
	for _, label := range labels {
		if name, err := wire.ParseName(label); err == nil {
			reserved[name] = true
		}
	}
	return reserved
}

// check refuses the names that strangers may not have, whether or not they are free. reserves is
// as in [Request].
func (l reservedLabels) check(e *policy.Enrolment, reserves func(wire.Name) bool) error {
	for _, name := range e.Names() {
		switch {
		case name.IsWildcard() || name[1] == '_', name == e.Name && l[firstLabel(name)]:
			return refusal.NameReserved.Because(fmt.Errorf("the first label of %s is reserved", name))
		case name != e.Name && firstLabel(name.Parent()) == "\x07_dns-sd\x00":
			// RFC 6763, 9 and 11: the names there say which services and domains to browse.
			return refusal.NameReserved.Because(fmt.Errorf("%s is DNS-SD's own", name))
		case reserves(name):
			return refusal.NameReserved.Because(fmt.Errorf("the policy or a configured key names %s, or a name below it", name))
		}
	}
	return nil
}

// firstLabel returns it as a top-level name.
func firstLabel(name wire.Name) wire.Name { return name[:1+name[0]] + wire.Root }

// Objection returns what [Registrar.Apply] would have against an enrolment that the policy grants,
// as far as that needs neither the zone nor the ledger, with the default reserved labels.
func Objection(rules *policy.Policy, e *policy.Enrolment, changes []policy.Change) error {
	if err := reserve(DefaultReserved).check(e, func(name wire.Name) bool { return rules.Reserves(e, name) }); err != nil {
		return err
	}
	for _, c := range changes {
		if c.Action == policy.Add && !e.MayAdd(c.Type) {
			return errors.New(policy.WhyNotAddable(c.Type))
		}
	}
	return nil
}
