package refusal

import (
	"regexp"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
)

func TestEveryReasonHasACompleteRefusal(t *testing.T) {
	label, seen := regexp.MustCompile(`^[a-z]+(_[a-z]+)*$`), map[string]bool{}
	for why := None + 1; why < Count; why++ {
		r := refusals[why]
		if !label.MatchString(r.label) || r.text == "" || seen[r.label] || seen[r.text] {
			t.Errorf("reason %d needs a label and a text of its own: %+v", why, r)
		}
		seen[r.label], seen[r.text] = true, true

		rcodes := map[outcome.Kind][]int{
			rejected: {formErr, refused, notAuth, dns.RcodeNotZone, dns.RcodeYXDomain, dns.RcodeBadVers},
			shed:     {refused, servFail},
			failed:   {servFail},
		}
		if !slices.Contains(rcodes[r.outcome], r.rcode) {
			t.Errorf("%s: a request that is %s must not get %s", r.label, r.outcome, wire.RcodeName(r.rcode))
		}
		if (r.signatureError != 0) != (r.rcode == notAuth) {
			t.Errorf("%s: NOTAUTH and a signature error go together", r.label)
		}
	}
}
