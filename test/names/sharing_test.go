package names

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// The stories here have a holder and someone else at the same record, or the ledger out of date.

const myAddress = "me.hosts A 192.0.2.8"

func TestARecordThatTwoHaveLeasedGoesBackToItsHolder(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		move := func() []byte {
			return s.by(me.Credential(), leased(hour), "clear me.hosts A", "add me.hosts A 192.0.2.9")
		}
		s.expect(s.by(me.Credential(), leased(hour), me.AddKey(), "add "+myAddress), "NOERROR")
		for range 2 {
			s.expect(s.by(dhcp, leased(30), "add "+myAddress), "NOERROR")
		}
		s.expect(move(), "REFUSED did not add")
		s.sleep(time.Minute)
		s.has(myAddress)
		s.expect(move(), "NOERROR")
		s.lacks(myAddress)
	})
}

func TestALeaseHoldsForARecordThatWasOncePermanent(t *testing.T) {
	me := claimant("me")
	for how, remove := range map[string]func(story, *simulated){
		"past the proxy": func(s story, _ *simulated) { s.operate(mainZone, record(myAddress).Deletion()) },
		"with a lost reply": func(s story, site *simulated) {
			site.fault.Store(&fault{applied: true})
			s.expect(s.by(me.Credential(), nil, "delete "+myAddress), "SERVFAIL")
			s.sleep(10 * time.Second) // The next update waits for the lock, and comes before expiry.
		},
	} {
		t.Run(how, func(t *testing.T) {
			simulate(t, layout{}, func(site *simulated) {
				s := site.story()
				s.expect(s.by(me.Credential(), nil, me.AddKey(), "add "+myAddress), "NOERROR")
				remove(s, site)
				s.expect(s.by(me.Credential(), leased(30), "add "+myAddress), "NOERROR")
				s.has(myAddress)
				s.sleep(31 * time.Second)
				s.lacks(myAddress)
			})
		})
	}
}

func TestAnAliasThatTheOperatorHasReplacedIsNotAcknowledged(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me, alias := site.story(), claimant("me"), "www.me.hosts CNAME me.hosts"
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add "+alias), "NOERROR")
		s.operate(mainZone, changes("delete www.me.hosts", "add www.me.hosts A 192.0.2.1")...)
		s.expect(s.by(me.Credential(), nil, "add "+alias), "REFUSED did not add")
		s.has("www.me.hosts A 192.0.2.1")
	})
}

func TestManyAliasesChangeTheirTargetAtOnce(t *testing.T) {
	simulate(t, layout{signed: true}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		before, after := []string{me.AddKey()}, []string{}
		for i := range 70 {
			before = append(before, fmt.Sprintf("add w%d.me.hosts CNAME a.test.", i))
			after = append(after, fmt.Sprintf("clear w%d.me.hosts CNAME", i), fmt.Sprintf("add w%d.me.hosts CNAME b.test.", i))
		}
		s.expect(s.by(me.Credential(), nil, before...), "NOERROR")
		s.expect(s.by(me.Credential(), nil, after...), "NOERROR")
		s.has("w0.me.hosts CNAME b.test.", "w69.me.hosts CNAME b.test.")
	})
}

func TestADelegationGivesItsHolderNoRecordOfOthers(t *testing.T) {
	simulate(t, layout{rules: "claim 127.0.0.0/8 hosts.example.test ANY; grant admin zonesub ANY;"}, func(site *simulated) {
		s, me, permanent := site.story(), claimant("me"), "x.sub.me.hosts TXT operator"
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
		s.expect(s.by(admin, leased(hour), "add x.leased.me.hosts TXT operator"), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "add leased.me.hosts NS ns.test."), "REFUSED would hide")

		s.expect(s.by(admin, nil, "add "+permanent), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "add sub.me.hosts NS ns.test."), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "add "+permanent), "REFUSED did not add")
		s.send(s.by(me.Credential(), nil, "delete "+permanent))
		s.has(permanent)
	})
}

func TestADevicesRenewalLeavesTheOperatorsTTL(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, lamp := site.story(), device("lamp")
		s.expect(lamp.Register(hour, week, "add lamp 1 A 192.0.2.7"), "NOERROR")
		s.expect(s.by(admin, nil, "add lamp.iot 86400 A 192.0.2.1"), "NOERROR")
		s.expect(lamp.Register(hour, week, "add lamp 1 A 192.0.2.7"), "NOERROR")
		if ttl := s.all().at(name("lamp.iot"), dns.TypeA)[0].TTL; ttl != 86400 {
			t.Errorf("the operator's record has the TTL %d", ttl)
		}
	})
}
