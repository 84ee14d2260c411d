package names

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// rules are the policy of every site. The keys under keyowner have the whole zone in their scope.
const rules = `claim 127.0.0.0/8 hosts.example.test; register 127.0.0.0/8 iot.example.test;
	grant admin zonesub ANY; grant dhcp zonesub ANY; grant *.example.test keyowner;`

// The keys that every site trusts.
var (
	admin, dhcp    = testpeer.NewCredential("admin", wire.SIG0), testpeer.NewCredential("dhcp", wire.SIG0)
	weak, alsoWeak = scopedKey(513), scopedKey(513)
	unique, strong = scopedKey(514), scopedKey(516)
	trusted        = []testpeer.Credential{admin, dhcp, weak, alsoWeak, unique, strong}
)

func scopedKey(flags uint16) testpeer.Credential {
	c := testpeer.NewCredential("*."+origin, wire.SIG0)
	public := testpeer.Must(sigzero.NewPublicKey(c.Name, flags, c.Key.Public().Algorithm(), c.Key.Signer().Public()))
	c.Key = testpeer.Must(sigzero.NewPrivateKey(public, c.Key.Signer()))
	return c
}

// A layout is how a site is set up. Its zeros are the defaults of the settings, but for leases,
// which are from a second long.
type layout struct {
	// nested makes hosts a zone of its own, on the same server.
	nested bool
	// signed has the server sign the zones.
	signed bool
	// rules replaces the usual policy.
	rules string

	claimLease                            time.Duration
	maxNames, perSource, perKey, perRRset int
}

func (l layout) zones() []wire.Name {
	if l.nested {
		return []wire.Name{hosts, mainZone, farZone}
	}
	return []wire.Name{mainZone, farZone}
}

// zoneOf returns the closest zone that holds a name.
func (l layout) zoneOf(name wire.Name) wire.Name {
	for _, zone := range l.zones() {
		if name.Within(zone) {
			return zone
		}
	}
	return ""
}

// An outcome is what a client was told.
type outcome struct {
	rcode int
	// why is the text of the Extended DNS Error.
	why string
	// open means that the update may or may not have been applied.
	open bool
}

func (o outcome) acknowledged() bool { return o.rcode == dns.RcodeSuccess }

func (o outcome) String() string { return wire.RcodeName(o.rcode) + " " + o.why }

// A site is a gateway in front of its servers, and all that can befall them.
type site interface {
	// send takes a signed update to the gateway.
	send(update []byte) outcome
	// operate changes a zone past the gateway.
	operate(zone wire.Name, changes ...wire.RR)
	// transfer returns a zone's records, but for those that it began with, and the server's own.
	transfer(zone wire.Name) zoneData
	// desk lists and releases names.
	admin() control.Admin
	sleep(time.Duration)

	// loseReply loses the reply to the next update that changes anything. kill ends a gateway with
	// its next update on the way, or soon after.
	loseReply()
	kill()
	loseStore()
	// silence has the primary of farZone answer nothing, or answer again.
	silence(bool)
	// stepClock sets the gateway's clock wrong for a few seconds, if the site can.
	stepClock(by time.Duration)
	// mend ends a fault that still waits for its update, and reports whether any has struck since
	// the last call.
	mend() (struck bool)
}
