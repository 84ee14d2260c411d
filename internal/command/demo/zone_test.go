package demo

import (
	"testing"

	"github.com/miekg/dns"
)

func TestTheZoneHonoursPrerequisites(t *testing.T) {
	const one, two, three, absent = "www A 192.0.2.1", "www A 192.0.2.2", "www A 192.0.2.3", "none A 192.0.2.1"
	for name, c := range map[string]struct {
		require func(*dns.Msg, []dns.RR)
		records []string
		want    int
	}{
		"name in use":       {(*dns.Msg).NameUsed, []string{one}, dns.RcodeSuccess},
		"name not in use":   {(*dns.Msg).NameUsed, []string{absent}, dns.RcodeNameError},
		"name free":         {(*dns.Msg).NameNotUsed, []string{absent}, dns.RcodeSuccess},
		"name not free":     {(*dns.Msg).NameNotUsed, []string{one}, dns.RcodeYXDomain},
		"set missing":       {(*dns.Msg).RRsetUsed, []string{"www TXT x"}, dns.RcodeNXRrset},
		"set present":       {(*dns.Msg).RRsetNotUsed, []string{three}, dns.RcodeYXRrset},
		"the whole set":     {(*dns.Msg).Used, []string{two, one}, dns.RcodeSuccess},
		"part of the set":   {(*dns.Msg).Used, []string{one}, dns.RcodeNXRrset},
		"more than the set": {(*dns.Msg).Used, []string{one, two, three}, dns.RcodeNXRrset},
	} {
		z, err := newZone(nil, nil, one, two)
		if err != nil {
			t.Fatal(err)
		}
		m := new(dns.Msg).SetUpdate(origin)
		for _, text := range c.records {
			c.require(m, []dns.RR{record(t, text)})
		}
		m.Insert([]dns.RR{record(t, "new TXT x")})
		if got := z.update(m); got != c.want || z.has("new."+origin, dns.TypeTXT) != (c.want == dns.RcodeSuccess) {
			t.Errorf("%s: %s, and the zone holds %v", name, dns.RcodeToString[got], z.records)
		}
	}
}

func record(t *testing.T, text string) dns.RR {
	rr, err := dns.NewRR("$ORIGIN " + origin + "\n" + text)
	if err != nil {
		t.Fatal(err)
	}
	return rr
}
