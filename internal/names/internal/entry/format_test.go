package entry

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// Later releases must read these, so a change needs a new version.
const (
	storedHead = "0101" + "0000000000000007" + "0000000000000009" + "03017400" + "026b31" + "027331" + "00" + "01" + "050169017400"
	storedTXT  = "050148017400" + "020178" + "027531" + "10" + "00" + "00"
	stored     = storedHead + "00" + "04c0000201" + "00" + "01" + "3c" + "e807" + storedTXT
	// storedWithMore has all that the first readers of the format pass over.
	storedWithMore = storedHead + "00" + "04c0000201" + "00" + "818014" + "bc80808030" + "e807" + storedTXT + "00" + "0403046e6f" + "0172" + "10" + "00" + "0b"
)

func sample(more bool) *Entry {
	e := &Entry{
		Name: wire.MustName("h.t"), Version: 1, Kind: Host, Zone: wire.MustName("t"), Key: "k1", Source: "s1",
		Instances: []wire.Name{wire.MustName("i.t")}, LockedUntil: 7, RetryAt: 9,
	}
	address := Record{RR: wire.RR{Owner: "\x01h\x01t\x00", Type: dns.TypeA, Class: dns.ClassINET, TTL: 60, Data: "\xc0\x00\x02\x01"}, Expires: 1000}
	if more {
		e.Adopted, e.Release, address.OwnEnd, address.Implied = true, Release{Stage: Failed, Due: 11, Why: "no"}, 1005, true
	}
	e.Put(address)
	e.Put(Record{RR: wire.RR{Owner: "\x01H\x01t\x00", Type: dns.TypeTXT, Class: dns.ClassINET, Data: "\x01x"}, Writer: "u1"})
	return e
}

func TestStoredFormat(t *testing.T) {
	for want, e := range map[string]*Entry{stored: sample(false), storedWithMore: sample(true)} {
		encoded := e.Encode()
		if got := hex.EncodeToString(encoded.Value); got != want {
			t.Errorf("it is stored as\n%s, not\n%s", got, want)
		}
		if got, err := Decode(encoded); err != nil || !reflect.DeepEqual(got, e) {
			t.Errorf("it is read as %+v, %v", got, err)
		}
		encoded.Value[0]++
		if _, err := Decode(encoded); err == nil {
			t.Error("another version was read")
		}
	}
}

func FuzzEntry(f *testing.F) {
	e := sample(true)
	value := e.Encode().Value
	for size := range len(value) + 1 {
		f.Add(value[:size])
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		first, err := Decode(ledger.Entry{Name: string(e.Name), Version: 1, Value: value})
		if err != nil || first.Len() == 0 {
			return
		}
		second, err := Decode(first.Encode())
		if err != nil || !reflect.DeepEqual(first, second) || !bytes.Equal(first.Encode().Value, second.Encode().Value) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
