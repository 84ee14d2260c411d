package localzone

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// says is an upstream with one reply, which may have an SOA in its authority section.
func says(rcode int, flags uint16, soa string) Ask {
	return func(name wire.Name) (*wire.Message, error) {
		reply := testpeer.WithFlags(testpeer.Reply(testpeer.Query(name.String(), dns.TypeSOA), rcode), flags)
		if soa != "" {
			reply = testpeer.WithRecord(reply, wire.Authority, testpeer.Must(dns.NewRR(soa+" 1 1 1 1 1")))
		}
		return testpeer.Scan(reply), nil
	}
}

func verdict(f *Finding) string {
	switch {
	case f == nil:
		return "not known"
	case f.Err != nil:
		return "error"
	case f.Served:
		return "served"
	}
	return "local"
}

func TestWhatShowsThatAZoneIsServed(t *testing.T) {
	absent := func(soa string) Ask { return says(dns.RcodeNameError, wire.FlagRA, soa) }
	for name, c := range map[string]struct {
		ask  Ask
		want string
	}{
		"the name exists":     {says(dns.RcodeSuccess, wire.FlagRA, ""), "served"},
		"a site's zone":       {absent("Service.ARPA. SOA localhost. root.localhost."), "served"},
		"no resolver":         {says(dns.RcodeRefused, 0, ""), "served"},
		"no SOA":              {absent(""), "local"},
		"the parent's SOA":    {absent("arpa. SOA a.example. b.example."), "local"},
		"RFC 6303":            {absent("service.arpa. SOA service.arpa. Nobody.invalid."), "local"},
		"BIND":                {absent("service.arpa. SOA service.arpa. ."), "local"},
		"PowerDNS":            {absent("service.arpa. SOA localhost. root."), "local"},
		"IANA":                {absent("service.arpa. SOA prisoner.iana.org. b.example."), "local"},
		"a resolver refuses":  {says(dns.RcodeRefused, wire.FlagRA, ""), "error"},
		"SERVFAIL":            {says(dns.RcodeServerFailure, 0, ""), "error"},
		"a truncated NOERROR": {says(dns.RcodeSuccess, wire.FlagTC, ""), "error"},
	} {
		if got := verdict(new(Guard).Find(&zones[0], c.ask)); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func TestAFindingEndsButOutlastsSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g Guard
		silent := func(wire.Name) (*wire.Message, error) { return nil, errors.New("no reply") }
		serves, lacks := says(dns.RcodeSuccess, 0, ""), says(dns.RcodeNameError, 0, "")
		for i, step := range []struct {
			after time.Duration
			ask   Ask
			want  string
		}{
			{0, silent, "error"}, {0, serves, "error"}, {retryAfter, lacks, "local"}, {findingLifetime - 1, serves, "local"},
			{1, silent, "local"}, {retryAfter, serves, "served"}, {findingLifetime, silent, "served"}, {retryAfter, lacks, "local"},
		} {
			time.Sleep(step.after)
			if got := verdict(g.Find(&zones[0], step.ask)); got != step.want {
				t.Errorf("step %d: %s, want %s", i, got, step.want)
			}
		}
	})
}
