package register

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	address = netip.MustParseAddr("192.0.2.7")
	asked   = renew.Lease{Records: 2 * time.Hour, Key: 336 * time.Hour}
)

// A visit is an update that has reached the registrar.
type visit struct {
	at     time.Duration
	host   string
	lease  renew.Lease
	update *dns.Msg
}

// An answer is an RCODE and the lease that is stated, if any, or else a failure.
type answer struct {
	rcode int
	lease *dns.EDNS0_UL
	err   error
}

func grant(seconds uint32) answer {
	return answer{lease: &dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: seconds}}
}

// A rig is a Requester before a scripted registrar.
type rig struct {
	Requester
	visits   []visit
	warnings strings.Builder
}

func newRig(t *testing.T, script func(n int, v visit) answer, services ...Service) *rig {
	r, began := new(rig), time.Now()
	r.Requester = Requester{
		Host: testpeer.Must(NewHost("lamp", services...)), Addresses: renew.Fixed(address), Lease: asked, TTL: time.Minute,
		Key: testpeer.Must(sigzero.GenerateKey("any.test", sigzero.FlagsHost, sigzero.ED25519)), Out: t.Output(), Warnings: &r.warnings,
		Send: func(ctx context.Context, key *sigzero.PrivateKey, update []byte) (*client.Reply, error) {
			v := visit{at: time.Since(began), host: key.Public().Name(), update: new(dns.Msg)}
			if err := v.update.Unpack(update); err != nil {
				t.Error(err)
			}
			v.lease, _ = renew.LeaseIn(v.update, renew.Lease{})
			r.visits = append(r.visits, v)
			a := script(len(r.visits), v)
			reply := new(dns.Msg).SetRcode(v.update, a.rcode)
			if a.lease != nil {
				reply.SetEdns0(1232, false).IsEdns0().Option = []dns.EDNS0{a.lease}
			}
			return &client.Reply{Msg: reply}, errors.Join(a.err, ctx.Err())
		},
	}
	return r
}

func (r *rig) runFor(t *testing.T, d time.Duration) error {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	return r.Run(ctx)
}

func (r *rig) hosts() (labels []string) {
	for _, v := range r.visits {
		labels = append(labels, strings.TrimSuffix(v.host, ".default.service.arpa."))
	}
	return labels
}

func TestTheUpdateHasTheThreeInstructions(t *testing.T) {
	r := newRig(t, func(int, visit) answer { return grant(60) },
		Service{Instance: "Büro 1.2", Type: "_ipp._tcp", Port: 631, Subtypes: []string{"_color"}, TXT: []string{`dir=c:\"x"`, "duplex"}},
		Service{Type: "_ssh._tcp", Port: 22})
	r.Addresses, r.Lease.Records = renew.Fixed(address, netip.MustParseAddr("2001:db8::7")), 40*time.Second
	if err := errors.Join(r.Register(t.Context()), r.Withdraw(t.Context())); err != nil {
		t.Fatal(err)
	}
	const printer = `B\195\188ro\ 1\.2._ipp._tcp`
	host := []string{"lamp 0 CLASS255 ANY", "lamp 40 IN KEY 0 3 15"}
	for i, want := range [][]string{
		append(host, "lamp 40 IN A 192.0.2.7", "lamp 40 IN AAAA 2001:db8::7",
			"_ipp._tcp 40 IN PTR "+printer, "_color._sub._ipp._tcp 40 IN PTR "+printer,
			printer+" 0 CLASS255 ANY", printer+" 40 IN SRV 0 0 631 lamp", printer+` 40 IN TXT "dir=c:\\\"x\"" "duplex"`,
			"_ssh._tcp 40 IN PTR lamp._ssh._tcp", "lamp._ssh._tcp 0 CLASS255 ANY", "lamp._ssh._tcp 40 IN SRV 0 0 22 lamp", `lamp._ssh._tcp 40 IN TXT ""`),
		{host[0], "lamp 60 IN KEY 0 3 15"},
	} {
		var got []string
		for _, rr := range r.visits[i].update.Ns {
			if key, ok := rr.(*dns.KEY); ok {
				key.PublicKey = ""
			}
			got = append(got, strings.Join(strings.Fields(strings.ReplaceAll(rr.String(), ".default.service.arpa.", "")), " "))
		}
		if !slices.Equal(got, want) {
			t.Errorf("update %d:\n%s", i, strings.Join(got, "\n"))
		}
	}
}

func TestRenewalFollowsTheGrantedLease(t *testing.T) {
	for name, c := range map[string]struct {
		answer answer
		lease  time.Duration
	}{"shorter": {grant(100), 100 * time.Second}, "longer": {grant(86400), 24 * time.Hour}, "not stated": {answer{}, asked.Records}} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, func(int, visit) answer { return c.answer })
			if err := r.runFor(t, 10*c.lease); err != nil {
				t.Fatal(err)
			}
			renewals, gaps := r.visits[:len(r.visits)-1], map[time.Duration]bool{}
			for i, v := range renewals[1:] {
				gap := v.at - renewals[i].at
				gaps[gap] = true
				if gap < c.lease*80/100 || gap > c.lease*85/100 || v.lease != asked {
					t.Errorf("%s: a renewal after %s asks for %v", name, gap, v.lease)
				}
			}
			if first := renewals[0].at; first <= 0 || first > 3*time.Second || len(gaps) < 10 {
				t.Errorf("%s: it begins at %s, and renews after %v", name, first, gaps)
			}
			if warned := strings.Count(r.warnings.String(), "never expire") == 1; warned != (c.answer.lease == nil) {
				t.Errorf("%s: it warns %q", name, r.warnings.String())
			}
		})
	}
}

func TestAFailedRenewalIsTriedOftenUntilExpiryAndThenSeldom(t *testing.T) {
	for _, failure := range []answer{{err: client.ErrNoReply}, {err: client.ErrUntrusted}, {rcode: dns.RcodeRefused}, grant(0)} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, func(n int, v visit) answer {
				if n > 1 && v.at < 2*time.Hour {
					return failure
				}
				return grant(3600)
			})
			if err := r.runFor(t, 150*time.Minute); err != nil {
				t.Fatal(err)
			}
			between := func(from, to time.Duration) int {
				return len(slices.DeleteFunc(slices.Clone(r.visits), func(v visit) bool { return v.at < from || v.at >= to }))
			}
			before, after, back := between(time.Minute, time.Hour), between(time.Hour, 2*time.Hour), between(2*time.Hour, 149*time.Minute)
			if before < 9 || before > 25 || after < 9 || after > 14 || back != 1 {
				t.Errorf("%v: %d tries before expiry, %d in the hour after, %d once it works", failure, before, after, back)
			}
		})
	}
}

func TestAFirstRegistrationIsRetriedOnlyAfterTemporaryFailures(t *testing.T) {
	for _, c := range []struct {
		first  answer
		want   error
		visits int
	}{
		{answer{err: client.ErrNoReply}, nil, 3},
		{answer{rcode: dns.RcodeServerFailure}, nil, 3},
		{answer{rcode: dns.RcodeRefused}, client.ErrRefused, 1},
		{answer{rcode: dns.RcodeYXDomain}, renew.ErrTaken, 1},
		{answer{err: client.ErrUntrusted}, client.ErrUntrusted, 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, func(n int, _ visit) answer {
				if n == 1 {
					return c.first
				}
				return grant(3600)
			})
			if err := r.runFor(t, time.Minute); !errors.Is(err, c.want) || len(r.visits) != c.visits {
				t.Errorf("%v: %v after %d updates", c.first, err, len(r.visits))
			}
		})
	}
}

func TestRenamingKeepsTheNameThatItFinds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(n int, _ visit) answer {
			if n <= 2 {
				return answer{rcode: dns.RcodeYXDomain}
			}
			return grant(3600)
		}, Service{Instance: strings.Repeat("é", 31), Type: "_http._tcp", Port: 80})
		r.Rename = true
		if err := r.runFor(t, time.Hour); err != nil || !slices.Equal(r.hosts(), []string{"lamp", "lamp-2", "lamp-3", "lamp-3", "lamp-3"}) {
			t.Errorf("%v, %v", r.hosts(), err)
		}
		if got := r.host().Services[0].Instance; got != strings.Repeat("é", 29)+" (3)" {
			t.Errorf("the instance is %q", got)
		}
	})
}

func TestRenamingEnds(t *testing.T) {
	r := newRig(t, func(int, visit) answer { return answer{rcode: dns.RcodeYXDomain} })
	r.Rename = true
	if err := r.Register(t.Context()); !errors.Is(err, renew.ErrTaken) || !errors.Is(err, client.ErrRefused) || len(slices.Compact(r.hosts())) != 6 {
		t.Errorf("%v, %v", r.hosts(), err)
	}
}

func TestAStopWaitsForTheUpdateUnderWayAndWithdraws(t *testing.T) {
	for release, want := range map[bool]renew.Lease{false: {Key: asked.Key}, true: {}} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, func(int, visit) answer {
				time.Sleep(time.Minute)
				return grant(3600)
			})
			r.Release = release
			if err := r.runFor(t, 30*time.Second); err != nil || len(r.visits) != 2 || r.visits[1].lease != want || r.warnings.Len() > 0 {
				t.Errorf("%v, %v, %s", r.visits, err, r.warnings.String())
			}
		})
	}
}

func TestAnUpdateWhoseReplyWasLostIsWithdrawn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, func(int, visit) answer { return answer{err: client.ErrNoReply} })
		if err := r.runFor(t, time.Minute); !errors.Is(err, client.ErrNoReply) || r.visits[len(r.visits)-1].lease.Records != 0 {
			t.Errorf("%v, %v", r.visits, err)
		}
	})
}

func TestANewAddressIsPublishedBeforeTheRenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, moves := newRig(t, func(int, visit) answer { return grant(3600) }), time.Now().Add(10*time.Minute)
		r.Addresses = func(context.Context) ([]netip.Addr, error) {
			if time.Now().After(moves) {
				return []netip.Addr{address.Next()}, nil
			}
			return []netip.Addr{address}, nil
		}
		if err := r.runFor(t, 11*time.Minute); err != nil || len(r.visits) != 3 || r.visits[1].update.Ns[2].(*dns.A).A.String() != "192.0.2.8" {
			t.Errorf("%v, %v", r.visits, err)
		}
	})
}

func TestBadNamesAndServices(t *testing.T) {
	for _, name := range []string{"", "*", "_x.test", "a b", "-a", "a..test", strings.Repeat("a", 64)} {
		if _, err := NewHost(name); err == nil {
			t.Errorf("%q is taken for a host", name)
		}
	}
	const web = "_http._tcp"
	for _, services := range [][]Service{
		{{Type: "http"}},
		{{Type: web, Instance: "a\nb"}},
		{{Type: web, Instance: strings.Repeat("a", 64)}},
		{{Type: web, Subtypes: []string{""}}},
		{{Type: web, TXT: []string{"=value"}}},
		{{Type: web, TXT: []string{strings.Repeat("a", 256)}}},
		{{Type: web}, {Type: web, Instance: "LAMP"}},
	} {
		if _, err := NewHost("lamp", services...); err == nil {
			t.Errorf("%v is accepted", services)
		}
	}
}
