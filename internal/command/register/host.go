package register

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	maxLabel = 63
	maxTXT   = 255
)

var (
	hostLabel   = regexp.MustCompile(`^[[:alnum:]]([[:alnum:]-]{0,61}[[:alnum:]])?$`)
	serviceType = regexp.MustCompile(`^_[\w-]{1,62}\._(?i:tcp|udp)$`)
)

// A Host is a name and the services that it offers.
type Host struct {
	// Domain has its final dot.
	Label, Domain string
	Services      []Service
}

// A Service is an instance in the sense of RFC 6763.
type Service struct {
	// Instance is the name that people see. Empty means the host's label.
	Instance string
	// Type is such as "_http._tcp".
	Type          string
	Port          uint16
	Subtypes, TXT []string
}

// NewHost checks a name, which may be a lone label, and its services.
func NewHost(name string, services ...Service) (Host, error) {
	label, domain, _ := strings.Cut(name, ".")
	h := Host{label, dns.Fqdn(cmp.Or(domain, srp.DefaultDomain.String())), services}
	if _, err := wire.ParseName(h.Name()); err != nil || !hostLabel.MatchString(label) {
		return h, fmt.Errorf("%q is not a host name; begin it with a label of letters, digits and hyphens", name)
	}
	for i, s := range services {
		if err := s.check(); err != nil {
			return h, fmt.Errorf("the service %q: %w", s.Type, err)
		}
		same := func(other Service) bool { return strings.EqualFold(h.instanceName(other), h.instanceName(s)) }
		if slices.ContainsFunc(services[:i], same) {
			return h, fmt.Errorf("two %s services are called %q; give each its own --instance", s.Type, cmp.Or(s.Instance, label))
		}
		for _, name := range append(h.browseNames(s), h.instanceName(s)) {
			if _, err := wire.ParseName(name); err != nil {
				return h, err
			}
		}
	}
	return h, nil
}

func (s Service) check() error {
	if !serviceType.MatchString(s.Type) {
		return errors.New("write its type as _NAME._tcp or _NAME._udp")
	}
	for _, label := range append([]string{s.Instance}, s.Subtypes...) { // RFC 6763, 4.1.1
		if len(label) > maxLabel || !utf8.ValidString(label) || strings.ContainsFunc(label, unicode.IsControl) {
			return fmt.Errorf("%q is not text of at most %d bytes", label, maxLabel)
		}
	}
	if slices.Contains(s.Subtypes, "") {
		return errors.New("a subtype is empty")
	}
	for _, text := range s.TXT { // RFC 6763, 6.4
		if text == "" || text[0] == '=' || len(text) > maxTXT {
			return fmt.Errorf("%q is not KEY or KEY=VALUE in at most %d bytes", text, maxTXT)
		}
	}
	return nil
}

// Name returns the host's whole name.
func (h Host) Name() string { return h.Label + "." + h.Domain }

func (h Host) instanceName(s Service) string {
	return escape(cmp.Or(s.Instance, h.Label)) + "." + s.Type + "." + h.Domain
}

// browseNames returns the names whose PTR records lead to a service.
func (h Host) browseNames(s Service) []string {
	names := []string{s.Type + "." + h.Domain}
	for _, subtype := range s.Subtypes {
		names = append(names, escape(subtype)+"._sub."+names[0])
	}
	return names
}

// numbered returns the host with n after each of its names: YXDOMAIN does not say which is taken.
func (h Host) numbered(n int) Host {
	h.Label, h.Services = withSuffix(h.Label, fmt.Sprintf("-%d", n)), slices.Clone(h.Services)
	for i, s := range h.Services {
		if s.Instance != "" {
			h.Services[i].Instance = withSuffix(s.Instance, fmt.Sprintf(" (%d)", n))
		}
	}
	return h
}

func withSuffix(label, suffix string) string {
	return strings.ToValidUTF8(label[:min(len(label), maxLabel-len(suffix))], "") + suffix
}

// escape writes a label or a TXT string in zone-file notation.
func escape(text string) string {
	var s strings.Builder
	for _, c := range []byte(text) {
		if c < utf8.RuneSelf && (unicode.IsLetter(rune(c)) || unicode.IsDigit(rune(c))) || c == '-' || c == '_' {
			s.WriteByte(c)
		} else {
			fmt.Fprintf(&s, `\%03d`, c)
		}
	}
	return s.String()
}

// update returns the unsigned update of RFC 9665, 3.3.1. With a lease of 0 for the records
// it holds only the KEY, and the registrar removes the host's services (3.2.5.5.1).
func (h Host) update(key *sigzero.PublicKey, addresses []netip.Addr, lease renew.Lease, ttl time.Duration) ([]byte, error) {
	keyRecord, err := dns.NewRR(key.String())
	if err != nil {
		return nil, err
	}
	if lease.Records > 0 {
		ttl = min(ttl, lease.Records) // RFC 9665, 4
	}
	header := func(name string, rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: name, Rrtype: rrtype, Class: dns.ClassINET, Ttl: renew.Seconds(ttl)}
	}
	m := new(dns.Msg).SetUpdate(h.Domain).SetEdns0(wire.OwnUDPSize, false)
	m.Compress = true
	m.IsEdns0().Option = []dns.EDNS0{lease.Option()}

	*keyRecord.Header() = header(h.Name(), dns.TypeKEY)
	m.RemoveName([]dns.RR{keyRecord})
	m.Ns = append(m.Ns, keyRecord)
	if lease.Records == 0 {
		return m.Pack()
	}
	for _, addr := range addresses {
		m.Ns = append(m.Ns, renew.AddressRecord(h.Name(), ttl, addr))
	}
	for _, s := range h.Services {
		instance := h.instanceName(s)
		for _, name := range h.browseNames(s) {
			m.Ns = append(m.Ns, &dns.PTR{Hdr: header(name, dns.TypePTR), Ptr: instance})
		}
		txt := &dns.TXT{Hdr: header(instance, dns.TypeTXT)}
		for _, text := range s.TXT {
			txt.Txt = append(txt.Txt, escape(text))
		}
		if len(txt.Txt) == 0 {
			txt.Txt = []string{""} // RFC 6763, 6.1
		}
		m.RemoveName([]dns.RR{txt})
		m.Ns = append(m.Ns, &dns.SRV{Hdr: header(instance, dns.TypeSRV), Port: s.Port, Target: h.Name()}, txt)
	}
	return m.Pack()
}
