package rewrite

import (
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A step is one update. Its lines are as nsupdate's, with "@" for the story's name:
//
//	add NAME TTL TYPE DATA
//	delete NAME [TYPE [DATA]]
//	yx NAME [TYPE], and nx NAME [TYPE]: the prerequisites that it exists, and that it does not
type step struct {
	lines []string
	// byOperator sends it past the proxy for both twins, and mustPass says that the proxy has no reason to refuse.
	byOperator, mustPass bool
}

func passing(lines ...string) step   { return step{lines: lines, mustPass: true} }
func trying(lines ...string) step    { return step{lines: lines} }
func operators(lines ...string) step { return step{lines: lines, byOperator: true} }

// update returns the lines as a message about a story's name.
func update(story string, lines []string) []byte {
	m := new(dns.Msg).SetUpdate(zone)
	for _, line := range lines {
		words := strings.Fields(line)
		verb, owner := words[0], strings.TrimPrefix(words[1]+"."+story+"."+zone, "@.")
		rr := dns.RR(&dns.ANY{Hdr: dns.RR_Header{Name: owner, Rrtype: dns.TypeANY, Class: dns.ClassANY}})
		if len(words) == 3 {
			rr.Header().Rrtype = dns.StringToType[words[2]]
		} else if len(words) > 3 {
			rr = testpeer.Must(dns.NewRR(owner + " " + strings.Join(words[2:], " ")))
		}
		switch {
		case verb == "nx":
			rr.Header().Class = dns.ClassNONE
			m.Answer = append(m.Answer, rr)
		case verb == "yx":
			m.Answer = append(m.Answer, rr)
		case verb == "delete" && len(words) > 3:
			m.Remove([]dns.RR{rr})
		default:
			m.Ns = append(m.Ns, rr)
		}
	}
	return testpeer.Must(m.Pack())
}

const privateRecord, operatorsAlias = `TYPE65280 \# 1 09`, "CNAME operator.test."

var (
	// Every rule grants the types of clientsData. A rule with a list grants no other.
	clientsData   = []string{"A 192.0.2.1", "A 192.0.2.2", `TXT "x"`, `TXT "y"`, "CNAME x.test.", "CNAME y.test."}
	operatorsData = []string{"A 192.0.2.9", `TXT "operator"`, operatorsAlias, "MX 9 operator.test.", privateRecord}
)

// fixedStories are told under every rule, about one name.
func fixedStories(name string, p primary, r rule) [][]step {
	add := func(data string) string { return "add " + name + " 60 " + data }
	empty := "delete " + name
	stories := [][]step{{
		passing(add("A 192.0.2.1"), add(`TXT "x"`)),
		passing(empty, add("CNAME x.test.")),
		passing(empty, add("CNAME y.test.")),
		passing(empty, add("A 192.0.2.2")),
		passing(empty),
	}, {
		// PowerDNS deletes before it adds, whatever the order.
		trying(add("A 192.0.2.1"), empty), trying(empty),
		// A server ignores this CNAME, so the next is the name's first.
		passing(add("A 192.0.2.1")), trying(add("CNAME x.test.")), trying(empty, add("CNAME y.test.")),
	}}
	for _, unseen := range []string{"MX 9 operator.test.", privateRecord} {
		story := []step{passing(add("A 192.0.2.1")), operators(add(unseen)), trying(empty, add("CNAME x.test."))}
		switch {
		case unseen != privateRecord || !p.hidesTypes():
			stories = append(stories, append(story, trying(empty)))
		case !r.isClaim(): // The docs state both exceptions.
			stories = append(stories, story)
		}
	}
	return stories
}

// randomStory returns steps about some names.
func randomStory(random *rand.Rand, names []string, p primary) (steps []step) {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	others := slices.DeleteFunc(slices.Clone(operatorsData), func(data string) bool { return data == privateRecord && p.hidesTypes() })
	for range 8 {
		if random.IntN(6) == 0 {
			steps = append(steps, operators(pick("add "+pick(names...)+" 300 "+pick(others...), "delete a", "delete a A")))
			continue
		}
		var lines []string
		for range 1 + random.IntN(3) {
			name := pick(names...)
			add, rrtype := "add "+name+" "+pick("60", "120")+" ", pick("A", "TXT", "CNAME")
			lines = append(lines, [][]string{
				{add + pick(clientsData...)},
				{add + pick(clientsData[:4]...)},
				{add + pick(clientsData[:4]...)},
				{"delete " + name},
				{"delete " + name, add + pick(clientsData...)},
				{"delete " + name, add + pick(clientsData[4:]...)},
				{"delete " + name + " " + rrtype},
				{"delete " + name + " " + rrtype, add + pick(clientsData...)},
				{"delete " + name + " " + pick(slices.Concat(clientsData, others[:1])...)},
				{pick("yx ", "nx ") + name + pick("", " "+rrtype), add + pick(clientsData...)},
			}[random.IntN(10)]...)
		}
		steps = append(steps, trying(lines...))
	}
	return steps
}
