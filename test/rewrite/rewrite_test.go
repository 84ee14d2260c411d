package rewrite

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The flags of a host key with RFC 2137's general bit, and with its strong bit.
const weak, strong = 513, 516

// A rule is a part of the policy under which updates are rewritten. It has a domain of its own.
type rule struct {
	label string
	// policy has DOMAIN for the rule's domain.
	policy string
	flags  uint16
	leased bool
	// ownKey gives each story a key of its name, in place of the domain's wildcard key.
	ownKey bool
}

var rules = []rule{
	{label: "listed", policy: "grant *.DOMAIN zonesub A TXT CNAME;"},
	{label: "denied", policy: "deny *.DOMAIN zonesub MX; grant *.DOMAIN zonesub;"},
	{label: "leased", policy: "grant *.DOMAIN zonesub A TXT CNAME;", leased: true},
	{label: "keyscope", policy: "grant *.DOMAIN keyscope;", flags: weak},
	{label: "strong", policy: "grant *.DOMAIN keyowner A TXT CNAME;", flags: strong},
	{label: "weak", policy: "grant *.DOMAIN keyowner;", flags: weak},
	{label: "weaklisted", policy: "grant *.DOMAIN keyowner A TXT CNAME;", flags: weak, leased: true},
	{label: "weakhost", policy: "grant *.DOMAIN keyowner;", flags: weak, ownKey: true},
	{label: "claim", policy: "claim 127.0.0.1 DOMAIN;", ownKey: true},
	{label: "claimlisted", policy: "claim 127.0.0.1 DOMAIN A TXT CNAME;", ownKey: true, leased: true},
}

func (r rule) isClaim() bool { return strings.HasPrefix(r.policy, "claim") }

// A story is told through the proxy about name, and straight to the server about twin.
type story struct {
	rule
	name, twin string
	sender     testpeer.Credential
	steps      []step
	// told has the steps so far with their replies, for the report of a failure.
	told []string
}

func newSender(name string, flags uint16) testpeer.Credential {
	key := testpeer.Must(sigzero.GenerateKey(name, flags, sigzero.ED25519))
	return testpeer.Credential{Scheme: wire.SIG0, Name: name, Key: key}
}

func (r rule) stories(random *rand.Rand, p primary) (stories []*story) {
	names, wildcard := []string{"a", "a", "@"}, newSender("*."+r.label+"."+zone, r.flags)
	if r.ownKey && !r.isClaim() {
		names = []string{"@"}
	}
	told := append(fixedStories(names[0], p, r), randomStory(random, names, p))
	for *length > 0 && len(told) < 10 {
		told = append(told, randomStory(random, names, p))
	}
	for i, steps := range told {
		s := &story{rule: r, name: fmt.Sprintf("p%d.%s", i, r.label), twin: fmt.Sprintf("d%d.%s", i, r.label), sender: wildcard, steps: steps}
		if r.ownKey {
			s.giveOwnKey()
		}
		stories = append(stories, s)
	}
	return stories
}

// giveOwnKey begins the story by publishing a key at its name.
func (s *story) giveOwnKey() {
	s.sender = newSender(s.name+"."+zone, s.flags)
	_, data, _ := strings.Cut(s.sender.Key.Public().String(), " IN ")
	for i := range s.steps {
		next := &s.steps[i]
		if slices.Contains(next.lines, "delete @") && s.isClaim() { // Without an addition, that would end the claim.
			next.lines = append(next.lines, `add @ 60 TXT "x"`)
		}
		next.mustPass = next.mustPass && !slices.ContainsFunc(next.lines, func(line string) bool { return strings.HasPrefix(line, "add @ 60 CNAME") })
	}
	s.steps = slices.Insert(s.steps, 0, step{lines: []string{"add @ 300 " + data}, byOperator: !s.isClaim(), mustPass: true})
}

// direct returns the updates for the twin. That is the client's own, but for the departures that
// docs/guides/names.md states. before is what the story's names held.
func (s *story) direct(lines, before []string) (updates [][]string) {
	updates = [][]string{nil}
	for _, line := range lines {
		if strings.HasPrefix(line, "yx") || strings.HasPrefix(line, "nx") {
			updates[0] = append(updates[0], line)
			continue
		}
		// A holder's alias is never ignored. Signed Knot would do that after deletions by type in the same update.
		if s.isClaim() && strings.HasPrefix(line, "add") && strings.Contains(line, "CNAME") {
			updates = append(updates, nil)
		}
		updates[len(updates)-1] = append(updates[len(updates)-1], line)
	}
	// The sender's own KEY stays. Under a claim, so do the operator's records, and their TTL.
	var kept []string
	for _, record := range before {
		switch data := strings.SplitN(record, " ", 3)[2]; {
		case strings.HasPrefix(data, "KEY"), s.isClaim() && data == operatorsAlias:
			kept = append(kept, "add "+record)
		case s.isClaim() && slices.Contains(operatorsData, data): // Knot takes no TTL from a record that it has.
			kept = append(kept, "delete "+record, "add "+record)
		}
	}
	if kept != nil {
		updates = append(updates, kept)
	}
	return updates
}

// A site is a server, and a proxy in front of it.
type site struct {
	*testing.T
	server, proxy netip.AddrPort
}

func (at site) send(to netip.AddrPort, request []byte) []byte {
	reply, err := testpeer.Exchange("tcp", to, request)
	testpeer.NoError(at, err)
	return reply
}

func (at site) sendPast(name string, lines []string) string {
	return testpeer.Status(at.send(at.server, operator.Sign(update(name, lines))))
}

// take sends a step, and reports whether the proxy has refused it.
func (at site) take(s *story, next step, before []string) (refused bool) {
	if next.byOperator {
		s.told = append(s.told, fmt.Sprintf("operator %q: %s", next.lines, at.sendPast(s.name, next.lines)))
		at.sendPast(s.twin, next.lines)
		return false
	}
	request := testpeer.WithEDNS(update(s.name, next.lines), wire.OwnUDPSize)
	if s.leased {
		request = testpeer.WithLease(request, 3600)
	}
	reply := at.send(at.proxy, s.sender.Sign(testpeer.Scan(request).WithNonce(nil)))
	status := testpeer.Status(reply)
	s.told = append(s.told, fmt.Sprintf("%q: %s %s", next.lines, status, testpeer.Why(reply)))
	if status != "NOERROR" {
		if next.mustPass {
			at.fail(s, "the proxy refuses it")
		}
		return true
	}
	for _, lines := range s.direct(next.lines, before) {
		if status := at.sendPast(s.twin, lines); status != "NOERROR" {
			at.fail(s, "without the proxy it gets "+status)
		}
	}
	return false
}

// fail ends a story.
func (at site) fail(s *story, why string) {
	at.Errorf("%s, under %q: %s\nafter\n\t%s", s.name, s.policy, why, strings.Join(s.told, "\n\t"))
	s.steps = nil
}

func tell(t *testing.T, p primary, seed uint64) {
	var (
		random  = rand.New(rand.NewPCG(seed, 0))
		stories []*story
		pinned  []testpeer.Credential
		policy  strings.Builder
	)
	for _, r := range rules {
		policy.WriteString(strings.ReplaceAll(r.policy, "DOMAIN", r.label+"."+zone))
		for _, s := range r.stories(random, p) {
			if stories = append(stories, s); !r.isClaim() {
				pinned = append(pinned, s.sender)
			}
		}
	}
	server := p.start(t)
	proxy := testpeer.Proxy(t, testpeer.Merged(operator.AsSigner(t), testpeer.Trusting(t, pinned...), testpeer.Settings{
		"UPSTREAM": server.String(), "UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s",
		"POLICY": policy.String(), "LEASES": "true", "STATE_DIR": t.TempDir(),
	}))

	// All stories take a step, so that one transfer serves them all.
	at, sent, refusals, before := site{t, server, proxy.Addr}, 0, 0, map[string][]string{}
	for round := 0; len(stories) > 0; round++ {
		for _, s := range stories {
			if sent++; at.take(s, s.steps[round], before[s.name]) {
				refusals++
			}
		}
		after := contents(t, server)
		for _, s := range stories {
			if got, want := after[s.name], after[s.twin]; !slices.Equal(got, want) { // After a refusal, the twin is as it was.
				at.fail(s, fmt.Sprintf("the zone has\n\t%q\nand not\n\t%q", got, want))
			}
		}
		before, stories = after, slices.DeleteFunc(stories, func(s *story) bool { return len(s.steps) <= round+1 })
	}
	if t.Logf("%d of %d updates were refused", refusals, sent); refusals == 0 || refusals > sent/2 {
		t.Error("that leaves half of the promise untested")
	}
}

func TestARewrittenUpdateMeansTheSame(t *testing.T) {
	for seed, end := *firstSeed, time.Now().Add(*length); seed == *firstSeed || time.Now().Before(end) && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			for _, p := range primaries {
				t.Run(p.String(), func(t *testing.T) {
					t.Parallel()
					tell(t, p, seed)
				})
			}
		})
	}
}
