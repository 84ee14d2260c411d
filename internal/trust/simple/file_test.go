package simple

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// sampleSigner made testdata/v1, which has every kind of record. Later releases must open that as it is.
func sampleSigner() Signer {
	return Signer{
		Key: keyOf("old"), NextKey: keyOf("next"), From: epoch.Add(time.Hour), Now: epoch, Lifetime: MaxLifetime,
		Children: []KeySet{newWorld().sign("kid.example.test.", "", Signer{}).keys},
		Cross:    testpeer.Must(ParseAnchors("cross", anchorOf("partner.test.", "partner.test."))),
	}
}

func sample(t testing.TB, name string) string { return testpeer.ReadFile(t, "testdata", "v1", name) }

func TestVersion1StillOpens(t *testing.T) {
	w, apex := newWorld(), wire.MustName("example.test.")
	w.zones[apex] = testpeer.Must(ReadZone("testdata/v1/zone", apex))
	w.proofs = testpeer.Must(ReadProofs([]string{"testdata/v1/proofs"}, nil))
	r := w.resolver(sample(t, "anchors"))
	w.expect(t, r, "www.example.test.", proven)
	w.expect(t, r, "x.wild.example.test.", "A 192.0.2.2")
	w.expect(t, r, "no.example.test.", "NXDOMAIN")
	testpeer.NoError(t, r.Begin(w.source(w.reply)).Transfer(t.Context(), apex, w.zones[apex].records))
	if proofsText(sampleSigner(), w.zones[apex]) != sample(t, "proofs") {
		t.Error("the signer's output has changed, so it needs a new version")
	}
	if again := testpeer.Must(ReadProofs([]string{"testdata/v1/proofs"}, w.proofs)); again.zones[apex] != w.proofs.zones[apex] {
		t.Error("an unchanged file was checked again")
	}
}

func TestDamageToAnyLineIsFound(t *testing.T) {
	t.Parallel()
	lines := slices.Collect(strings.Lines(sample(t, "proofs")))
	for i, line := range lines {
		at := strings.LastIndexByte(line, ' ') + 9
		flipped := line[:at-1] + map[bool]string{false: "A", true: "B"}[line[at-1] == 'A'] + line[at:]
		for what, damaged := range map[string][]string{
			"lost": slices.Concat(lines[:i], lines[i+1:]), "changed": slices.Concat(lines[:i], []string{flipped}, lines[i+1:]),
			"cut short": append(slices.Clone(lines[:i]), line[:len(line)-6]),
		} {
			_, err := parseProofs("proofs", strings.Join(damaged, ""))
			fault, ok := errors.AsType[*textfile.Error](err)
			if !ok || fault.Line == 0 {
				t.Fatalf("line %d %s: got %v", i+1, what, err)
			}
			// A signature that fails is on its line. A node's fault is on its first.
			if signed := strings.Contains(line, " ZL ") || strings.Contains(line, "SIG ") && !strings.Contains(line, "XSIG") || strings.Contains(line, " RRD "); signed &&
				what == "changed" && strings.Fields(lines[fault.Line-1])[0] != strings.Fields(line)[0] {
				t.Errorf("line %d %s: got %v", i+1, what, err)
			}
		}
	}
}

func TestFilesOfProofs(t *testing.T) {
	dir, text := t.TempDir(), sample(t, "proofs")
	other := proofsText(Signer{Key: keyOf("z."), Now: epoch}, parseZone("z.", `\#\"\;\ odd TXT t`))
	joined := testpeer.WriteFile(t, dir, "joined", "\uFEFF; mine\r\n"+strings.ReplaceAll(text, "\n", " \r\n")+"\uFEFF"+other)
	if p, err := ReadProofs([]string{joined}, nil); err != nil || len(p.Zones()) != 2 {
		t.Errorf("two files joined on Windows: %v", err)
	}
	for text, want := range map[string]string{
		"":                                     "no proofs here",
		text + text:                            "given twice",
		sample(t, "zone"):                      `bad:1: expected "$SIMPLE-PROOFS 1 ZONE"`,
		strings.Replace(text, " 1 ", " 2 ", 1): "bad:1: this release reads only version 1",
	} {
		_, err := ReadProofs([]string{testpeer.WriteFile(t, dir, "bad", text)}, nil)
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}

func TestBadAnchors(t *testing.T) {
	good := anchorOf("z.", "z.")
	for text, want := range map[string]string{
		"# nothing\n":                  "no anchor here",
		good + good[:len(good)-3]:      "anchors:2: the digest is not 64",
		good + "z. IN DS 1 15 2 abcd":  "anchors:2: expected",
		"\u201c" + good:                "anchors:1: the name has a quote",
		"b. VIA a.\n" + good:           "anchors:1: a. has no anchor",
		good + "\n; why\nz. VIA z. # ": "anchors:4: z. has an anchor of its own",
	} {
		_, err := ParseAnchors("anchors", text)
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}

func TestZonesThatCannotBeSigned(t *testing.T) {
	const head = "$TTL 300\n@ SOA ns h 1 2 3 4 5\n"
	for text, want := range map[string]string{
		"$TTL 300\n" + www:                          "z. has no SOA",
		"@ IN SOA ns h 1 2 3 4 5\n":                 "$TTL",
		head + "www A 192.0.2\n":                    "line: 3",
		head + "$GENERATE 1-2 h$ A 192.0.2.$\n":     "zone:3: give $GENERATE a TTL",
		head + "$GENERATE 1-2 h$.y. 60 TXT t\n":     "h1.y. lies outside z.",
		head + "www.y. A 192.0.2.1\n":               "www.y. lies outside z.",
		head + www + "www 60 A 192.0.2.2\n":         "the A records of www.z. differ in their TTLs",
		head + www + "www CNAME a\n":                "beside a CNAME",
		head + "www CNAME a\nwww CNAME b\n":         "more than one",
		head + "www TYPE65340 \\# 1 00\n":           "a type number that the proofs need",
		head + "$INCLUDE part\nkid.example NS ns\n": "kid.example.test. is no child of z.",
	} {
		dir := t.TempDir()
		testpeer.WriteFile(t, dir, "part", www)
		z, err := ReadZone(testpeer.WriteFile(t, dir, "zone", text), wire.MustName("z."))
		if err == nil {
			_, err = sampleSigner().Sign(z)
		}
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}

func TestCheckZoneNamesTheDifference(t *testing.T) {
	z := newWorld().sign("z.", www+"kid NS a\n", Signer{})
	for text, want := range map[string]string{
		www + "kid NS a\n":               "<nil>",
		www + "kid NS b\n":               "a delegation",
		"kid NS a\n":                     "the A records of www.z. are gone",
		"www A 192.0.2.2\nkid NS a\n":    "the A records of www.z. have changed",
		www + "kid NS a\nnew TXT text\n": "the TXT records of new.z. are new",
	} {
		testpeer.Contains(t, fmt.Sprint(z.CheckZone(parseZone("z.", text))), want)
	}
}

// The draft's own example (3, ZL).
func TestOrderOfNames(t *testing.T) {
	var got []string
	for n := range parseZone(".", "a.b.c TXT t\na.c.b TXT t\na.c TXT t\nab.c TXT t\nac.b TXT t\nc TXT t\n").names() {
		if n.kind == withData && n.name != wire.Root {
			got = append(got, n.name.String())
		}
	}
	if want := []string{"ac.b.", "a.c.b.", "c.", "a.c.", "ab.c.", "a.b.c."}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func FuzzFiles(f *testing.F) {
	f.Add(proofsText(Signer{Key: keyOf("z."), Now: epoch}, parseZone("z.", www)))
	f.Add(sample(f, "anchors"))
	f.Fuzz(func(t *testing.T, text string) {
		_, anchorsErr := ParseAnchors("file", text)
		zones, proofsErr := parseProofs("file", text)
		for _, err := range []error{anchorsErr, proofsErr} {
			if _, ok := errors.AsType[*textfile.Error](err); err != nil && !ok {
				t.Fatalf("%v does not name its file", err)
			}
		}
		for _, z := range zones {
			if len(z.prove(z.Name().Wildcard(), dns.TypeA).Records) == 0 {
				t.Fatal("a zone that loads has no proof for a name")
			}
		}
	})
}

// BenchmarkSign goes from a zone file to its proofs, and BenchmarkLoad from those to a name server's memory.
func BenchmarkSign(b *testing.B) {
	eachSize(b, func(b *testing.B, path string) {
		for b.Loop() {
			z := testpeer.Must(ReadZone(path, wire.MustName("example.test.")))
			testpeer.NoError(b, WriteProofs(io.Discard, testpeer.Must(Signer{Key: keyOf("z.")}.Sign(z))))
		}
	})
}

func BenchmarkLoad(b *testing.B) {
	eachSize(b, func(b *testing.B, path string) {
		text := proofsText(Signer{Key: keyOf("z.")}, testpeer.Must(ReadZone(path, wire.MustName("example.test."))))
		path = testpeer.WriteFile(b, b.TempDir(), "proofs", text)
		var proofs *Proofs
		size, before := len(text), testpeer.LiveHeap()
		for b.Loop() {
			proofs = testpeer.Must(ReadProofs([]string{path}, nil))
		}
		b.ReportMetric(float64(testpeer.LiveHeap()-before)/1e6, "live-MB")
		b.ReportMetric(float64(size)/1e6, "file-MB")
		runtime.KeepAlive(proofs)
	})
}

func eachSize(b *testing.B, run func(b *testing.B, zoneFile string)) {
	for _, names := range []int{1_000, 10_000, 100_000} {
		b.Run(fmt.Sprint(names), func(b *testing.B) {
			var text strings.Builder
			text.WriteString("$TTL 300\n@ SOA ns h 1 2 3 4 5\n")
			for i := range names {
				fmt.Fprintf(&text, "host%d A 192.0.2.%d\n", i, i%256)
			}
			run(b, testpeer.WriteFile(b, b.TempDir(), "zone", text.String()))
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*names), "µs/name")
		})
	}
}
