package srp_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	domain  = "iot.test"
	host    = "delete Lamp; add Lamp 60 KEY 0 3 15 AAAA; add Lamp 60 A 192.0.2.7"
	pointer = "add _http._tcp 60 PTR Hall._http._tcp"
	service = "delete Hall._http._tcp; add Hall._http._tcp 60 SRV 0 0 80 lamp; add Hall._http._tcp 60 TXT a=b"
)

// update takes changes that are separated by semicolons.
func update(zone, changes string) []byte {
	return testpeer.Update(zone, strings.Split(changes, "; ")...)
}

func parse(msg []byte, lease ...uint32) (*srp.Update, error) {
	if len(lease) > 0 {
		msg = testpeer.WithLease(msg, lease...)
	}
	return srp.Parse(testpeer.Scan(msg), wire.MustName(domain))
}

func describe(u *srp.Update) (text string) {
	for _, d := range append([]srp.Description{u.Host}, u.Instances...) {
		text += d.Name().String() + "\n"
		for _, r := range d.Records {
			rr, _, err := dns.UnpackRR(r.Append(nil), 0)
			text += fmt.Sprintf("  %s %s %s\n", testpeer.Must(rr, err).Header().Name, dns.Type(r.Type), rdata.Text(rr))
		}
	}
	return text
}

func TestParse(t *testing.T) {
	const changes = pointer + "; add _dim._sub._http._tcp 60 PTR Hall._http._tcp; " + host + "; add lamp 60 A 192.0.2.7; " + service +
		"; delete Old._ipp._tcp; delete _ipp._tcp PTR Old._ipp._tcp"
	const want = `lamp.iot.test.
  Lamp.iot.test. A 192.0.2.7
hall._http._tcp.iot.test.
  Hall._http._tcp.iot.test. SRV 0 0 80 lamp.iot.test.
  Hall._http._tcp.iot.test. TXT "a=b"
  _http._tcp.iot.test. PTR Hall._http._tcp.iot.test.
  _dim._sub._http._tcp.iot.test. PTR Hall._http._tcp.iot.test.
old._ipp._tcp.iot.test.
`
	for _, zone := range []string{domain, "default.service.arpa"} {
		u := testpeer.Must(parse(update(zone, changes), 60, 600))
		if got := describe(u); got != want {
			t.Errorf("%s: got\n%s", zone, got)
		}
		if u.Signer != wire.MustName("lamp."+zone) || u.Key.Name() != u.Host.Name() || u.Lease != (srp.Lease{Records: 60, Key: 600}) {
			t.Errorf("%s: got the signer %s, a KEY at %s, and %+v", zone, u.Signer, u.Key.Name(), u.Lease)
		}
	}
}

func TestARemovalNeedsNoKEY(t *testing.T) {
	if u := testpeer.Must(parse(update(domain, "delete lamp"), 0, 0)); describe(u) != "lamp.iot.test.\n" || u.Key.Data != "" {
		t.Errorf("got %+v", u)
	}
}

func TestParseSaysWhyAnUpdateIsNotSRP(t *testing.T) {
	const both = host + "; " + service
	addresses := host
	for i := range 100 {
		addresses += fmt.Sprintf("; add lamp 60 AAAA 2001:db8::%d", i)
	}
	for _, c := range []struct{ changes, want string }{
		{service, "it describes no host"},
		{"delete lamp", "the host has no KEY"},
		{"add lamp 60 A 192.0.2.7", "does not follow the deletion of its name"},
		{host + "; delete lamp", "deleted twice"},
		{host + "; delete fan", "more than one host"},
		{host + "; delete a.b", "neither a host of one label"},
		{host + "; delete a._http._sctp", "neither a host of one label"},
		{host + "; delete lamp.other.test.", "is not below iot.test."},
		{host + "; delete @", "is not below iot.test."},
		{host + "; delete lamp A 192.0.2.7", "only whole names and PTR records"},
		{host + "; add lamp 60 TXT a", "no such record belongs"},
		{host + "; add lamp 60 KEY 0 3 15 BBBB", "no such record belongs"},
		{host + "; add lamp 61 A 192.0.2.8", "differ in their TTLs"},
		{host + "; " + pointer, "points to no instance"},
		{host + "; delete Hall._http._tcp; " + pointer, "is being removed"},
		{host + "; delete a._b._udp; add a._b._udp 60 TXT a", "both an SRV and a TXT"},
		{host + "; " + strings.Replace(service, "80 lamp", "80 fan", 1), "points to another host"},
		{both + "; add Hall._http._tcp 60 SRV 0 0 81 lamp", "there is more than one"},
		{both + "; add Hall._http._tcp 60 KEY 0 3 15 BBBB", "its KEY is not the host's"},
		{both + "; add _ipp._tcp 60 PTR Hall._http._tcp", "not at the instance's service"},
		{both + "; add *._sub._http._tcp 60 PTR Hall._http._tcp", "not at the instance's service"},
		{addresses, "more than 100 records"},
		{host + strings.Repeat("; delete a", 998), "more than 1000 changes"},
	} {
		_, err := parse(update(domain, c.changes), 60, 600)
		testpeer.Contains(t, fmt.Sprint(err), c.want)
	}

	conditional := testpeer.Unpack(update(domain, host))
	conditional.NameNotUsed(conditional.Ns[:1])
	_, err := parse(testpeer.Must(conditional.Pack()), 60)
	testpeer.Contains(t, fmt.Sprint(err), "it has prerequisites")
	for want, lease := range map[string][]uint32{"no Update Lease": nil, "KEY lease is shorter": {60, 59}, "neither 4 nor 8": {1, 2, 3}} {
		_, err := parse(update(domain, host), lease...)
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}

func TestBothFormsOfALease(t *testing.T) {
	for value, times := range map[string][]uint32{"\x00\x00\x00\x3c": {60}, "\x00\x00\x00\x3c\x00\x00\x01\x00": {60, 256}} {
		lease := testpeer.Must(srp.LeaseOf(testpeer.Scan(testpeer.WithLease(update(domain, host), times...))))
		if lease.For(dns.TypeA) != 60 || lease.For(dns.TypeKEY) != slices.Max(times) || string(lease.Value()) != value {
			t.Errorf("%v: got %+v", times, lease)
		}
	}
}

func TestNamesForDiscovery(t *testing.T) {
	subnet := srp.SubnetDomain(netip.MustParsePrefix("192.168.12.34/16")) // The example of RFC 6763, 11.
	if got := srp.AutomaticBrowseDomains.At(subnet); got != "lb._dns-sd._udp.0.0.168.192.in-addr.arpa." {
		t.Errorf("got %s", got)
	}
	if got := srp.Registrar.At(wire.Root); got != "_dnssd-srp._tcp." {
		t.Errorf("got %s", got)
	}
}
