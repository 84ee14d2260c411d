package registrar

import (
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

// CheckUnreserved refuses the names that strangers may not have, whether or not they are
// free. reserves is as in [Request].
func (r *Registrar) CheckUnreserved(e *policy.Enrolment, reserves func(wire.Name) bool) error {
	for _, name := range e.Names() {
		switch {
		case name.IsWildcard() || name[1] == '_', name == e.Name && r.reserved[firstLabel(name)]:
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
