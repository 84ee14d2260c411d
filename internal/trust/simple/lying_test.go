package simple

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Few labels make names meet often. The long one spreads a zone over several ZLs.
var someLabels = []string{"a", "b", "*", strings.Repeat("l", 55)}

func one[T any](rnd *rand.Rand, all []T) T { return all[rnd.IntN(len(all))] }

func someName(rnd *rand.Rand) string {
	labels := make([]string, 1+rnd.IntN(3))
	for i := range labels {
		labels[i] = one(rnd, someLabels)
	}
	return strings.Join(labels, ".")
}

// someZone has data, aliases, wildcards, empty names, delegations, DNAMEs, and names hidden below those.
func someZone(rnd *rand.Rand) (text string) {
	seen := map[string]bool{}
	text = fmt.Sprintf("@ TXT t%d\n", rnd.IntN(250))
	for i := range rnd.IntN(14) {
		name, n := someName(rnd), rnd.IntN(250)
		if i == 0 && n%2 == 0 {
			name = "*"
		}
		if seen[name] {
			continue
		}
		seen[name] = true
		forms := []string{"%[1]s A 192.0.2.%[2]d\n%[1]s A 192.0.2.255", "%s TXT t%d", "%[1]s A 192.0.2.%[2]d\n%[1]s TXT t", "%s CNAME c%d"}
		if name[0] != '*' {
			forms = append(forms, one(rnd, []string{"%s NS n%d", "%[1]s NS n\n%[1]s DS %[2]d 15 9 abcd", "%s DNAME d%d.out."}))
		}
		text += fmt.Sprintf(one(rnd, forms)+"\n", name, n)
	}
	return text
}

func someWorld(rnd *rand.Rand, signed time.Time, keySuffix string) *world {
	w := newWorld()
	child := w.sign("kid.z.", someZone(rnd), Signer{Now: signed, Key: keyOf("kid.z." + keySuffix)})
	w.sign("z.", someZone(rnd)+"kid NS ns\n", Signer{Now: signed, Key: keyOf("z." + keySuffix), Children: []KeySet{child.keys}})
	return w
}

func someQuestion(rnd *rand.Rand) Question {
	name := one(rnd, []string{"z.", "z.", "kid.z."})
	if rnd.IntN(8) > 0 {
		name = someName(rnd) + "." + name
	}
	return Question{Name: wire.MustName(name), Type: one(rnd, []uint16{dns.TypeA, dns.TypeA, dns.TypeTXT, dns.TypeCNAME, dns.TypeDS, dns.TypeANY})}
}

// lie adds, changes, removes, swaps or replays records. It has all that any of the worlds would send.
func lie(rnd *rand.Rand, q Question, worlds []*world) []wire.RR {
	other := func() []wire.RR {
		about := q
		switch rnd.IntN(4) {
		case 0:
			about = someQuestion(rnd)
		case 1:
			about.Name = q.Name.Parent().Wildcard()
		case 2:
			about.Type = someQuestion(rnd).Type
		}
		return one(rnd, worlds).reply(about)
	}
	records := worlds[0].reply(q)
	for range rnd.IntN(3) {
		i, isList := rnd.IntN(max(1, len(records))), func(r wire.RR) bool { return r.Type == TypeZL }
		switch how := rnd.IntN(11); {
		case how == 0 || len(records) == 0:
			records = other()
		case how == 1:
			records = append(other(), records...)
		case how == 2: // The lists of one reply, and the rest of another.
			records = append(slices.DeleteFunc(other(), func(r wire.RR) bool { return !isList(r) }), slices.DeleteFunc(records, isList)...)
		case how == 3: // All of a zone's lists, from any point on, and nothing else.
			lists := one(rnd, one(rnd, worlds).proofs.Zones()).lists
			records = nil
			for _, l := range lists[rnd.IntN(len(lists)):] {
				records = append(records, l.RR)
			}
		case how == 4:
			records = renamed(other(), q.Name)
		case how == 9: // The lists of one signing, and the wildcard of another.
			lists := slices.DeleteFunc(one(rnd, worlds).reply(q), func(r wire.RR) bool { return !isList(r) })
			records = append(renamed(worlds[0].reply(Question{Name: q.Name.Parent().Wildcard(), Type: q.Type}), q.Name), lists...)
		case how == 5:
			records = slices.Delete(records, i, i+1)
		case how == 6:
			data := []byte(records[i].Data)
			data[rnd.IntN(len(data))] ^= 1 << rnd.IntN(8)
			records[i].Data = string(data)
		case how == 7:
			records = append(records, record(q.Name, q.Type, 300, "\xc0\x00\x02\xfe"), records[i])
		case how == 8:
			records[i].TTL = rnd.Uint32()
		default:
			records = slices.DeleteFunc(records, func(r wire.RR) bool { return IsProof(r.Type) })
		}
	}
	return records
}

// renamed gives a reply's data another owner.
func renamed(records []wire.RR, owner wire.Name) []wire.RR {
	for i, r := range records {
		if !IsProof(r.Type) {
			records[i].Owner = string(owner)
		}
	}
	return records
}

// checkWorld asks an honest server and a lying one. An earlier signing that is still valid may be
// replayed, so its answers count as true too, but no mixture of the two does.
func checkWorld(t *testing.T, seed uint64) (refused, answered int) {
	rnd := rand.New(rand.NewPCG(seed, 0))
	w, earlier := someWorld(rnd, epoch, ""), someWorld(rnd, epoch.Add(-time.Hour), "")
	worlds := []*world{w, w, earlier, someWorld(rnd, epoch.Add(-25*time.Hour), ""), someWorld(rnd, epoch, "forged")}
	honest, deceived := w.resolver(anchorOf("z.", "z.")), w.resolver(anchorOf("z.", "z."))
	for range 60 {
		q := someQuestion(rnd)
		if !honest.Covers(q.Name, q.Type) {
			continue
		}
		truth := describe(w.lookUp(q.Name, q.Type))
		step, err := honest.Begin(w.source(w.reply)).Step(context.Background(), q.Name, q.Type)
		if got := describe(step.Rcode, step.Answer); (err != nil) != (truth == "SERVFAIL") || err == nil && got != truth {
			t.Fatalf("seed %d, %s %s: an honest server gives %q, %v; want %q", seed, q.Name, TypeName(q.Type), got, err, truth)
		}
		for range 4 {
			liar := w.source(func(q Question) []wire.RR { return lie(rnd, q, worlds) })
			step, err := deceived.Begin(liar).Step(context.Background(), q.Name, q.Type)
			if _, ok := errors.AsType[*Failure](err); ok {
				refused++
				continue
			}
			testpeer.NoError(t, err)
			answered++
			if got := describe(step.Rcode, step.Answer); got != truth && got != describe(earlier.lookUp(q.Name, q.Type)) {
				t.Fatalf("seed %d, %s %s: a liar got %q through; want %q", seed, q.Name, TypeName(q.Type), got, truth)
			}
			if slices.ContainsFunc(slices.Concat(step.Answer, step.Authority), func(r wire.RR) bool { return r.TTL > 300 }) {
				t.Fatalf("seed %d, %s: a liar raised a TTL", seed, q.Name)
			}
		}
	}
	return refused, answered
}

func TestALyingServerGetsOnlyTheTruthThrough(t *testing.T) {
	t.Parallel()
	var refused, answered int
	for seed := range uint64(25) {
		r, a := checkWorld(t, seed)
		refused, answered = refused+r, answered+a
	}
	if refused < 1000 || answered < 1000 {
		t.Errorf("%d lookups failed and %d passed; the test needs many of each", refused, answered)
	}
}

func FuzzLyingServer(f *testing.F) {
	f.Add(uint64(1000))
	f.Fuzz(func(t *testing.T, seed uint64) { checkWorld(t, seed) })
}
