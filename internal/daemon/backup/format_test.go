package backup

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// sample is what a gateway exported in format 1. Every later release must read it, so never change it.
func sample(t testing.TB) string { return testpeer.ReadFile(t, "testdata", "version1.jsonl") }

func TestEveryFieldOfTheSampleIsRead(t *testing.T) {
	r := testpeer.Must(newReader("sample", strings.NewReader(sample(t))))
	var again strings.Builder
	w := testpeer.Must(newWriter(&again, r.Time))
	testpeer.NoError(t, r.each(w.write))
	testpeer.NoError(t, w.end())
	if again.String() != sample(t) {
		t.Errorf("it reads as\n%s", &again)
	}
}

func TestTheSampleKeepsItsMeaningInEveryStore(t *testing.T) {
	want := entriesIn(t, strings.NewReader(sample(t)))
	for name, s := range map[string]Store{"file": open(t, store.Memory, t.TempDir()), "redis": open(t, redisURL(t), "")} {
		done := merge(t, s, strings.NewReader(sample(t)), true)
		got := entriesIn(t, exportFrom(t, s))
		if len(got) != 5 || len(want) != len(got) || done.Revocations != 1 {
			t.Fatalf("%s: %d of %d names, after %+v", name, len(got), len(want), done)
		}
		for i, x := range got {
			x.Unsettled = want[i].Unsettled // No zone was asked.
			for j := range min(len(x.Records), len(want[i].Records)) {
				r, was := &x.Records[j], want[i].Records[j]
				if r.Expires.Before(was.Expires) || r.Expires.IsZero() != was.Expires.IsZero() {
					t.Errorf("%s: a record of %s ends at %s, and did at %s", name, x.Name, r.Expires, was.Expires)
				}
				r.Expires, r.OwnEnd = was.Expires, was.OwnEnd
			}
			if !reflect.DeepEqual(x, want[i]) {
				t.Errorf("%s: got\n%+v, want\n%+v", name, x, want[i])
			}
		}
	}
}

func TestAnExportAsPeopleSaveIt(t *testing.T) {
	clean := sample(t)
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	want := testpeer.Must(Verify("clean", strings.NewReader(clean)))
	for name, text := range map[string]string{
		"CRLF": crlf, "a byte-order mark": "\uFEFF" + clean, "no last line end": strings.TrimSpace(clean),
		"empty lines and indents": "\n" + strings.ReplaceAll(clean, "\n", " \n\n\t"),
		"PowerShell 5":            testpeer.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)),
	} {
		if got, err := Verify(name, strings.NewReader(text)); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestADamagedExportNamesTheCause(t *testing.T) {
	clean := sample(t)
	lines := strings.SplitAfter(clean, "\n")
	wrong := func(change func(*names.Exported)) string {
		x := entryOf("a", "claim", time.Time{}, keyA)
		change(&x)
		return exportOf(epoch, x).String()
	}
	for _, c := range [][2]string{
		{"", "it is empty"},
		{clean[:len(clean)/2], "cut off"},
		{strings.Join(lines[:3], ""), "cut off"},
		{strings.Replace(clean, lines[2], "", 1), "checksum"},
		{strings.Replace(clean, `"ttl":`, `"ttl":1`, 1), "checksum"},
		{strings.Replace(clean, lines[2], "error: unable to upgrade connection\n", 1), "f:3: the export is damaged"},
		{strings.Replace(clean, lines[2], "{}\n", 1), "f:3: the export is damaged"},
		{strings.TrimSpace(clean) + ",", "f:9: the export is damaged"},
		{clean + clean, "after the end"},
		{strings.Join(lines[1:], ""), "not the first line"},
		{strings.Replace(clean, `"version":1`, `"version":2`, 1), "newer release"},
		{strings.ReplaceAll(clean, "\n", "\r"), "CR alone"},
		{testpeer.Must(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(clean)), "UTF-16"},
		{lines[0] + strings.Repeat("x", maxLine+1), "too long for an export"},
		{wrong(func(x *names.Exported) { x.Kind = "pet" }), "not a kind"},
		{wrong(func(x *names.Exported) { x.Zone = "" }), "not a domain name"},
		{wrong(func(x *names.Exported) { x.Records = nil }), "no record"},
		{wrong(func(x *names.Exported) { x.Records[0].Name = "a..b." }), "not a domain name"},
		{wrong(func(x *names.Exported) { x.Records[0].Writer = "r" }), "not a writer"},
		{wrong(func(x *names.Exported) { x.Records[0].Data = make([]byte, 100<<10) }), "up to"},
		{wrong(func(x *names.Exported) { x.Key = strings.Repeat("k", 300) }), "accounts"},
	} {
		if _, err := Verify("f", strings.NewReader(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("got %v, want %q, for\n%.300s", err, c[1], c[0])
		}
	}
}

// Whatever passes Verify can be imported to its end, and exported again.
func FuzzExport(f *testing.F) {
	for text := range strings.Lines(sample(f)) {
		f.Add([]byte(text))
	}
	f.Add([]byte(sample(f)))
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = Verify("as it is", bytes.NewReader(text))

		var sealed bytes.Buffer // The fuzzer could never find a checksum.
		w := testpeer.Must(newWriter(&sealed, epoch))
		r := reader{digest: w.digest}
		r.count(bytes.TrimSpace(text))
		_, _ = w.out.WriteString(string(text) + "\n")
		testpeer.NoError(t, w.end())
		contents, err := Verify("sealed", bytes.NewReader(sealed.Bytes()))
		if err != nil {
			return
		}
		s := inMemory(t)
		if done := merge(t, s, &sealed, true); len(done.Names) != contents.Names {
			t.Fatalf("%+v became %+v", contents, done)
		}
		if again, err := Verify("again", exportFrom(t, s)); err != nil || min(again.Names, 1) != min(contents.Names, 1) {
			t.Fatalf("%+v became %+v, %v", contents, again, err)
		}
	})
}
