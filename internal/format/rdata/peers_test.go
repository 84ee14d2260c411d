package rdata

import (
	"bytes"
	"flag"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	seed    = flag.Uint64("seed", 1, "seed of the generated records")
	records = flag.Int("records", 10000, "number of records to compare with BIND")
)

var otherZone = testpeer.Authority{Zones: []testpeer.Zone{{Name: "other.test"}}}

// reader returns a way to learn whether a server can read a record. Servers read
// updates and transfers alike, and before they look for the zone.
func reader(t *testing.T, network string, server *testpeer.Server) func(sample) bool {
	line := testpeer.Dial(t, network, server.Addr)
	return func(s sample) bool {
		msg, _ := s.update(hashLabel)
		reply, err := line.Send(msg).Next()
		if err != nil {
			t.Fatalf("%s: %v", s, err)
		}
		return wire.Rcode(reply) != dns.RcodeFormatError && wire.Rcode(reply) != dns.RcodeServerFailure
	}
}

func TestAgreesWithBIND(t *testing.T) {
	// Over UDP, BIND limits the rate of some errors.
	bindReads, g := reader(t, "tcp", testpeer.BIND(t, otherZone)), generator{rand.New(rand.NewPCG(*seed, 0))}
	for _, line := range valid {
		if !bindReads(parseSample(line)) {
			t.Errorf("BIND cannot read %s", line)
		}
	}
	tally := map[string]int{}
	for range *records {
		s := pick(g, g.mutant, g.mutant, g.mutant, g.mutant, g.naptr, g.dohPath)()
		switch err, read := s.check(), bindReads(s); {
		case err == nil && read:
			tally["both take"]++
		case err != nil && !read:
			tally["both refuse"]++
		case err != nil && knownDifference(s, err) != "":
			tally[knownDifference(s, err)]++
		default:
			t.Errorf("%s %q: BIND reads it: %t; we say: %v", s, s.data, read, err)
		}
	}
	t.Log(tally)
	if least := *records / 5; tally["both take"] < least || tally["both refuse"] < least {
		t.Errorf("the cases are too one-sided to show anything: %v", tally)
	}
}

var namelessVariable = regexp.MustCompile(`:[0-9]+,[,}*:]`)

// knownDifference names the reason for which we refuse what BIND takes, or returns "".
// These are all:
//
//   - A compressed name, in a type other than KX, DNAME and those of RFC 3597, 4. Knot
//     stores the pointer, for instance in HTTPS.
//   - A pointer into the header, which would change with the ID.
//   - A LOC of an unknown version that is not 16 bytes long, which Knot cannot read.
//   - A dohpath with a nameless variable, as in {dns:1,}, which is no URI template.
//
// The flags -seed and -records run the comparison on other records.
func knownDifference(s sample, err error) string {
	if strings.Contains(err.Error(), "compress") {
		return "compression"
	}
	if s.rrtype == dns.TypeLOC && len(s.data) > 0 && s.data[0] != 0 {
		return "LOC of another version"
	}
	if strings.Contains(err.Error(), "dohpath") && namelessVariable.Match(s.data) {
		return "dohpath"
	}
	return ""
}

func TestKnowsTheTypesOfBIND(t *testing.T) {
	for name := range strings.FieldsSeq(testpeer.MustRun(t, "", "named-rrchecker", "-T")) {
		if rrtype, _ := TypeByName(name); !slices.Contains(Types(), rrtype) || TypeName(rrtype) != name {
			t.Errorf("%s is unknown", name)
		}
	}
}

func TestKnotReadsAllThatWeTake(t *testing.T) {
	// Over TCP, Knot hangs up after an error.
	knotReads, g := reader(t, "udp", testpeer.Knot(t, otherZone)), generator{rand.New(rand.NewPCG(*seed, 1))}
	if knotReads(parseSample("A c00002")) {
		t.Fatal("Knot's refusals go unnoticed")
	}
	for range *records {
		s := g.mutant()
		// A primary that takes a stray pointer expands it, so no secondary ever sees one.
		strayPointer := bytes.Count(s.data, []byte{0xC0}) > bytes.Count(s.data, []byte{0xC0, wire.HeaderSize})
		emptyNULL := s.rrtype == dns.TypeNULL && len(s.data) == 0
		if s.class == dns.ClassINET && !strayPointer && !emptyNULL && s.check() == nil && !knotReads(s) {
			t.Errorf("Knot cannot read %s", s)
		}
	}
}
