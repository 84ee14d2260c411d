package testpeer

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"runtime"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// CostlyZone has all the names of the messages here. They are as costly to read, expand and
// print as we know how to make them.
const CostlyZone = "example.test."

// A Costly is a form of record data.
type Costly struct {
	// Name is the type's, with a word more if the type has several forms.
	Name string
	Type uint16
	// head is the data's fixed part. Each word is hex, or @ for a pointer to the name that
	// takes the most steps to expand, or & for one to a name of four long labels.
	head string
	// item returns, in the same notation, the nth of the parts that may follow, or "".
	item func(n int) string
}

// A Shape is a way to fill a message with records.
type Shape uint8

// The shapes.
const (
	Long      Shape = iota // Records are as long as their type allows.
	Many                   // Records are short, and have one owner.
	Distinct               // Records are short, and each has its own owner.
	Scattered              // Records are short, and each pointer has its own target.
)

// Shapes has them all.
var Shapes = []Shape{Long, Many, Distinct, Scattered}

func (s Shape) String() string { return [...]string{"long", "many", "distinct", "scattered"}[s] }

// CostlyForm returns the form with a name, such as "NSEC" or "HIP pointers".
func CostlyForm(name string) Costly {
	return CostlyForms[slices.IndexFunc(CostlyForms, func(c Costly) bool { return c.Name == name })]
}

// Update returns an update of about size bytes, and no more, that adds records.
func (c Costly) Update(shape Shape, size int) []byte {
	return c.fill(Update(CostlyZone), wire.Update, dns.ClassINET, shape, size)
}

// Deletion is Update for one that deletes them. Their data then need not be valid.
func (c Costly) Deletion(shape Shape, size int) []byte {
	return c.fill(Update(CostlyZone), wire.Update, dns.ClassNONE, shape, size)
}

// Query returns a query for the owner of a [Costly.Answer].
func (c Costly) Query() []byte {
	return Query(strings.Repeat(`\001.`, chainLabels)+CostlyZone, c.Type)
}

// Answer returns a reply to a query in CostlyZone, with records in its answer section.
func (c Costly) Answer(query []byte, shape Shape, size int) []byte {
	return c.fill(Reply(query, dns.RcodeSuccess), wire.Answer, dns.ClassINET, shape, size)
}

// Additional returns msg, which is about a name in CostlyZone, with additional records.
func (c Costly) Additional(msg []byte, shape Shape, size int) []byte {
	return c.fill(bytes.Clone(msg), wire.Additional, dns.ClassINET, shape, size)
}

// Allocated returns the bytes that the whole process allocates while work runs.
func Allocated(work func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

// chainLabels is as many labels of one byte as fit before CostlyZone.
const chainLabels = (wire.MaxNameSize - len(CostlyZone) - 1) / 2

func pointerTo(offset int) []byte { return binary.BigEndian.AppendUint16(nil, 0xC000|uint16(offset)) }

// targets are pointers to the names that the records share.
type targets struct {
	grandparent, long []byte
	// deep are used in turn.
	deep [][]byte
	used int
}

func (t *targets) nextDeep() []byte {
	t.used++
	return t.deep[(t.used-1)%len(t.deep)]
}

// appendTargets appends a record of a private type, whose data holds the names. In the
// chain, a pointer follows each label. Each label of the plain copies is a target too.
func appendTargets(msg []byte, section wire.Section, copies int) ([]byte, *targets) {
	const fixed, longLabel = 10, 59
	zone := pointerTo(Must(wire.QuestionEnd(msg)) - 4 - len(CostlyZone) - 1)
	start := len(msg) + len(zone) + fixed
	data := append(bytes.Repeat(append([]byte{longLabel}, bytes.Repeat([]byte{1}, longLabel)...), 4), zone...)
	links := [][]byte{zone}
	for i := range chainLabels {
		links = append(links, pointerTo(start+len(data)))
		data = append(append(data, 1, 1), links[i]...)
	}
	names := &targets{deep: links[chainLabels:], grandparent: links[chainLabels-2], long: pointerTo(start)}
	plain := append(bytes.Repeat([]byte{1, 1}, chainLabels), zone...)
	for label := range chainLabels {
		for i := range copies {
			names.deep = append(names.deep, pointerTo(start+len(data)+i*len(plain)+2*label))
		}
	}
	data = append(data, bytes.Repeat(plain, copies)...)
	msg = append(wire.AppendFixed(append(msg, zone...), privateType, dns.ClassINET, 60, len(data)), data...)
	wire.AddCount(msg, section, 1)
	return msg, names
}

func (c Costly) fill(msg []byte, section wire.Section, class uint16, shape Shape, size int) []byte {
	copies := 0
	if shape == Scattered {
		copies = size / 1100 // They fill most of what a pointer can reach in the longest message.
	}
	msg, names := appendTargets(msg, section, copies)
	ttl := uint32(60)
	if class != dns.ClassINET {
		ttl = 0
	}
	for n := 0; ; n++ {
		record := slices.Clone(names.nextDeep())
		if shape == Distinct && n > 0 { // No byte of the label is a capital letter.
			record = append([]byte{3, 1, 0x80 | byte(n>>7), 0x80 | byte(n)}, names.grandparent...)
		}
		room := size - len(msg) - len(record) - 10
		data := c.data(names, shape, room)
		if len(data) > room {
			return msg
		}
		msg = append(wire.AppendFixed(append(msg, record...), c.Type, class, ttl, len(data)), data...)
		wire.AddCount(msg, section, 1)
	}
}

// data has one item at least, if the form has any.
func (c Costly) data(names *targets, shape Shape, room int) []byte {
	data := names.appendWords(nil, c.head)
	for n := 0; c.item != nil && (n == 0 || shape == Long); n++ {
		longer := names.appendWords(data, c.item(n))
		if len(longer) == len(data) || n > 0 && len(longer) > room {
			break
		}
		data = longer
	}
	return data
}

func (t *targets) appendWords(data []byte, words string) []byte {
	for word := range strings.FieldsSeq(words) {
		switch word {
		case "@":
			data = append(data, t.nextDeep()...)
		case "&":
			data = append(data, t.long...)
		default:
			data = Must(hex.AppendDecode(data, []byte(word)))
		}
	}
	return data
}
