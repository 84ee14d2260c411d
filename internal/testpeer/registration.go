package testpeer

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Device is an SRP client (RFC 9665) that says what a test tells it to.
type Device struct {
	// Host is one label.
	Host string
	// Domain is default.service.arpa unless it is set.
	Domain string
	Key    *sigzero.PrivateKey
}

// NewDevice makes a device with a new key.
func NewDevice(host string) Device {
	return Device{Host: host, Key: NewCredential("device.test", wire.SIG0).Key}
}

// Named returns the same device under another host name.
func (d Device) Named(host string) Device {
	d.Host = host
	return d
}

func (d Device) domain() string { return dns.Fqdn(cmp.Or(d.Domain, "default.service.arpa")) }

// Credential returns the device's key under its name.
func (d Device) Credential() Credential {
	name, public := d.Host+"."+d.domain(), d.Key.Public()
	renamed := Must(sigzero.NewPublicKey(name, public.Flags(), public.Algorithm(), d.Key.Signer().Public()))
	return Credential{Scheme: wire.SIG0, Name: name, Key: Must(sigzero.NewPrivateKey(renamed, d.Key.Signer()))}
}

// AddKey is the change that adds the device's KEY, as [Update] takes it.
func (d Device) AddKey() string { return "add " + d.Credential().Key.Public().String() }

// Service returns the changes that describe an instance, such as "Lamp._hap._udp".
func (d Device) Service(instance string, subtypes ...string) []string {
	_, service, _ := strings.Cut(instance, ".")
	changes := []string{
		fmt.Sprintf("add %s PTR %s", service, instance), "delete " + instance,
		fmt.Sprintf("add %s SRV 0 0 5683 %s", instance, d.Host), fmt.Sprintf("add %s TXT v=1", instance),
	}
	for _, subtype := range subtypes {
		changes = append(changes, fmt.Sprintf("add %s._sub.%s PTR %s", subtype, service, instance))
	}
	return changes
}

// Register returns a signed registration: the host's deletion and KEY, and then the changes.
func (d Device) Register(lease, keyLease uint32, changes ...string) []byte {
	return d.Credential().Sign(WithLease(Update(d.domain(), append([]string{"delete " + d.Host, d.AddKey()}, changes...)...), lease, keyLease))
}

// WithLease returns an update with an Update Lease option of one time or two, in seconds.
func WithLease(update []byte, seconds ...uint32) []byte {
	var value []byte
	for _, n := range seconds {
		value = binary.BigEndian.AppendUint32(value, n)
	}
	return Scan(update).WithOption(nil, dns.EDNS0UL, value)
}

// LeaseOf returns the times in a reply's Update Lease option.
func LeaseOf(reply []byte) (seconds []uint32) {
	for value, _ := Scan(reply).Option(dns.EDNS0UL); len(value) >= 4; value = value[4:] {
		seconds = append(seconds, binary.BigEndian.Uint32(value))
	}
	return seconds
}
