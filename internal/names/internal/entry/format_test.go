package registrar

import (
	"encoding/hex"
	"reflect"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// Later releases must read this, so a change needs a new version.
const storedTenure = "0101" + "0000000000000007" + "0000000000000009" + "03017400" + "026b31" + "027331" + "00" + "01" + "050169017400" +
	"00" + "04c0000201" + "00" + "01" + "3c" + "e807" + "050148017400" + "020178" + "027531" + "10" + "00" + "00"

var sample = &tenure{
	name: wire.MustName("h.t"), version: 1, kind: kindHost, zone: wire.MustName("t"), holder: "k1", source: "s1",
	instances: []wire.Name{wire.MustName("i.t")}, lockedUntil: 7, retryAt: 9,
	records: []held{
		{RR: wire.RR{Owner: "\x01h\x01t\x00", Type: dns.TypeA, Class: dns.ClassINET, TTL: 60, Data: "\xc0\x00\x02\x01"}, expires: 1000},
		{RR: wire.RR{Owner: "\x01H\x01t\x00", Type: dns.TypeTXT, Class: dns.ClassINET, Data: "\x01x"}, writer: "u1"},
	},
}

func TestStoredFormat(t *testing.T) {
	e := sample.entry()
	if got := hex.EncodeToString(e.Value); got != storedTenure {
		t.Errorf("it is stored as\n%s, not\n%s", got, storedTenure)
	}
	if got, err := tenureOf(e); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("it is read as %+v, %v", got, err)
	}
	e.Value[0]++
	if _, err := tenureOf(e); err == nil {
		t.Error("another version was read")
	}
}

func FuzzTenure(f *testing.F) {
	value := sample.entry().Value
	for size := range len(value) + 1 {
		f.Add(value[:size])
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		first, err := tenureOf(replay.Entry{Name: string(sample.name), Version: 1, Value: value})
		if err != nil || len(first.records) == 0 {
			return
		}
		if second, err := tenureOf(first.entry()); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
