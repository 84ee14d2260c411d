package policy_test

import (
	"fmt"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

const registerRule = "register 192.0.2.0/24 iot.example.test;"

func mayRegister(t *testing.T, text string, d testpeer.Device) bool {
	t.Helper()
	rules, err := policy.Parse("POLICY", text)
	testpeer.NoError(t, err)
	m := testpeer.Scan(d.Register(3600, 7200, d.Service("Lamp._hap._udp")...))
	e, _ := rules.Enrolment(m, wire.MustName(d.Credential().Name), inside)
	got := testpeer.Must(rules.DecideEnrolment(t.Context(), e, policy.Request{Message: m, Source: inside}, nil))
	return got.Verdict == policy.Granted && !rules.Reserves(e, e.Name)
}

func TestADenyRuleMayUseTheDefaultDomain(t *testing.T) {
	lamp := testpeer.NewDevice("lamp")
	evading := lamp
	evading.Domain = "iot.example.test"
	for text, want := range map[string]bool{
		"deny lamp.default.service.arpa. zonesub ANY;" + registerRule:                      false,
		registerRule + "deny lamp.default.service.arpa self .;":                            false,
		"deny *.default.service.arpa self . KEY;" + registerRule:                           false,
		"deny * name lamp.default.service.arpa;" + registerRule:                            false,
		"deny * subdomain _hap._udp.default.service.arpa;" + registerRule:                  false,
		"zone default.service.arpa { update-policy { deny * zonesub; }; };" + registerRule: false,
		"deny torch.default.service.arpa zonesub ANY;" + registerRule:                      true,
		"deny * subdomain arpa ANY;" + registerRule:                                        true,
	} {
		if mayRegister(t, text, lamp) != want || mayRegister(t, text, evading) != want {
			t.Errorf("%s: want %t", text, want)
		}
	}
}

// The audit line writes a signer as Name.String does.
func TestEveryNameCanBeDeniedAsItIsLogged(t *testing.T) {
	for c := range 256 {
		d := testpeer.NewDevice(fmt.Sprintf(`a\%03db`, c))
		logged := wire.MustName(d.Credential().Name).String()
		if !mayRegister(t, registerRule, d) || mayRegister(t, `deny "`+logged+`" zonesub ANY;`+registerRule, d) {
			t.Errorf("a deny rule does not stop %s", logged)
		}
	}
	_, err := policy.Parse("POLICY", "deny lamp.default.service.arpa./ED25519/7 zonesub ANY;")
	testpeer.Contains(t, fmt.Sprint(err), "write just the name, lamp.default.service.arpa.")
}
