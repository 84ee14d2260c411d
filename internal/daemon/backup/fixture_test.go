package backup

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

const (
	leaseMax, keyLeaseMax = 2 * time.Hour, 48 * time.Hour

	keyA = "KEY 512 3 15 AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
	keyB = "KEY 512 3 15 BBBBAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
)

// open returns an empty store. With a folder, that is a state file.
func open(t testing.TB, spec, dir string) Store {
	t.Helper()
	s := testpeer.Must(store.Open(spec, store.Options{Capacity: 1000}))
	t.Cleanup(func() { _ = s.Close() })
	if dir != "" {
		testpeer.NoError(t, s.Persist(dir, 256<<20))
	}
	target := Of(s)
	target.Registrar = names.New(names.Options{Ledger: s.Ledger(), LeaseMax: leaseMax, KeyLeaseMax: keyLeaseMax}, time.Second)
	return target
}

func inMemory(t testing.TB) Store { return open(t, store.Memory, "") }

func redisURL(t testing.TB) string {
	return "redis://" + testpeer.Redis(t).Addr.String() + "?dial_timeout=30s&read_timeout=30s&write_timeout=30s"
}

// entryOf returns the entry of a label in example.test. Each record is a type and its data.
func entryOf(label, kind string, expires time.Time, records ...string) names.Exported {
	x := names.Exported{Name: label + ".example.test.", Zone: "example.test.", Kind: kind, Key: "0123456789abcdef01234567", Source: "192.0.2.1"}
	for _, text := range records {
		rr := testpeer.Must(dns.NewRR(". 60 " + text))
		packed := make([]byte, dns.Len(rr))
		end := testpeer.Must(dns.PackRR(rr, packed, 0, nil, false))
		const dataAt = 11
		x.Records = append(x.Records, names.ExportedRecord{Name: x.Name, Type: rr.Header().Rrtype, TTL: 60, Data: packed[dataAt:end], Expires: expires})
	}
	return x
}

func exportOf(asOf time.Time, entries ...names.Exported) *bytes.Buffer {
	out := new(bytes.Buffer)
	w := testpeer.Must(newWriter(out, asOf))
	for _, x := range entries {
		_ = w.write(line{Entry: &x})
	}
	_ = w.end()
	return out
}

// zoneOf stands for a server whose zone has these records, written as in its file.
func zoneOf(records ...string) func(wire.Name) policy.Ask {
	ask := func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		var answers []string
		for _, text := range records {
			if label, rest, _ := strings.Cut(text, " "); label+".example.test." == name.String() && strings.HasPrefix(rest, dns.Type(qtype).String()+" ") {
				answers = append(answers, name.String()+" 60 "+rest)
			}
		}
		reply := testpeer.Reply(testpeer.Query(name.String(), qtype), dns.RcodeSuccess, answers...)
		return testpeer.Scan(testpeer.WithFlags(reply, wire.Flags(reply)|wire.FlagAA)), ctx.Err()
	}
	return func(wire.Name) policy.Ask { return ask }
}

// merge imports an export, and returns all its progress as one.
func merge(t testing.TB, s Store, export io.Reader, force bool) (all Progress) {
	t.Helper()
	var out bytes.Buffer
	testpeer.NoError(t, s.Import(t.Context(), export, &out, force))
	for lines := json.NewDecoder(&out); ; {
		var p Progress
		if err := lines.Decode(&p); errors.Is(err, io.EOF) {
			return all
		}
		all = Progress{all.Revocations + p.Revocations, all.Marks + p.Marks, append(all.Names, p.Names...)}
	}
}

func exportFrom(t testing.TB, s Store) *bytes.Buffer {
	t.Helper()
	out := new(bytes.Buffer)
	testpeer.NoError(t, s.Export(t.Context(), out))
	return out
}

// entriesIn returns an export's entries, sorted by name.
func entriesIn(t testing.TB, export io.Reader) (entries []names.Exported) {
	t.Helper()
	testpeer.NoError(t, testpeer.Must(newReader("export", export)).each(func(l line) error {
		if l.Entry != nil {
			entries = append(entries, *l.Entry)
		}
		return nil
	}))
	slices.SortFunc(entries, func(a, b names.Exported) int { return strings.Compare(a.Name, b.Name) })
	return entries
}
