package registrar

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// formatVersion begins each stored tenure, which is the value of its name's entry in the
// ledger. These follow it:
//
//   - The kind, in a byte: 0 records, 1 host, 2 instance, 3 claim.
//   - The end of the lock and the next try, in 8 bytes each.
//   - Strings: the zone, the holder's key, its source, and an instance's host.
//   - The number of a host's instances, and each one's name.
//   - To the end, each record. Strings: its owner, empty if that is the entry's name; its data;
//     its writer, unless that is the holder. Numbers: its type, its TTL, and its expiry or 0.
//
// A number is an unsigned varint, and a string follows its length. Times are in Unix
// milliseconds, and names in wire format.
const formatVersion = 1

var errDamaged = errors.New("it is damaged")

// entry returns the tenure as it is stored. One with no records is not.
func (t *tenure) entry() replay.Entry {
	e := replay.Entry{Name: string(t.name), Version: t.version}
	if len(t.records) == 0 {
		return e
	}
	// These two have a fixed size, so that locking a name never takes it over a quota.
	b := encoder(binary.BigEndian.AppendUint64([]byte{formatVersion, byte(t.kind)}, uint64(t.lockedUntil)))
	b = binary.BigEndian.AppendUint64(b, uint64(t.retryAt))
	b = b.text(string(t.zone), t.holder, t.source, string(t.host)).number(uint64(len(t.instances)))
	for _, instance := range t.instances {
		b = b.text(string(instance))
	}
	for _, h := range t.records {
		owner := h.Owner
		if owner == string(t.name) {
			owner = ""
		}
		b = b.text(owner, h.Data, h.writer).number(uint64(h.Type), uint64(h.TTL), uint64(h.expires))
	}
	e.Due, e.Accounts, e.Value = t.due().time(), t.accounts(), b
	return e
}

func tenureOf(e replay.Entry) (*tenure, error) {
	t := &tenure{name: wire.Name(e.Name), version: e.Version}
	if e.Version == 0 {
		return t, nil
	}
	if err := t.decode(e.Value); err != nil {
		return nil, fmt.Errorf("the stored entry of %s: %w", t.name, err)
	}
	return t, nil
}

func (t *tenure) decode(value []byte) error {
	const fixedSize = 18
	switch {
	case len(value) > 0 && value[0] != formatVersion:
		return fmt.Errorf("it has format %d; do all replicas run the same release?", value[0])
	case len(value) < fixedSize || kind(value[1]) >= kindCount:
		return errDamaged
	}
	t.kind, t.lockedUntil, t.retryAt = kind(value[1]), moment(binary.BigEndian.Uint64(value[2:])), moment(binary.BigEndian.Uint64(value[10:]))
	d := decoder{rest: value[fixedSize:]}
	t.zone, t.holder, t.source, t.host = wire.Name(d.name()), d.text(), d.text(), wire.Name(d.name())
	for n := d.number(); n > 0 && d.err == nil; n-- {
		t.instances = append(t.instances, wire.Name(d.name()))
	}
	for len(d.rest) > 0 && d.err == nil {
		h := held{RR: wire.RR{Owner: d.name(), Class: dns.ClassINET, Data: d.text()}, writer: d.text()}
		if h.Type, h.TTL, h.expires = uint16(d.number()), uint32(d.number()), moment(d.number()); h.Owner == "" {
			h.Owner = string(t.name)
		}
		t.records = append(t.records, h)
	}
	if t.zone == "" {
		return errDamaged
	}
	return d.err
}

type encoder []byte

func (b encoder) number(all ...uint64) encoder {
	for _, n := range all {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func (b encoder) text(all ...string) encoder {
	for _, s := range all {
		b = append(b.number(uint64(len(s))), s...)
	}
	return b
}

// A decoder keeps its first fault, and returns zeros from then on.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail() { d.rest, d.err = nil, errDamaged }

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) text() string {
	size := d.number()
	if size > uint64(len(d.rest)) {
		d.fail()
		return ""
	}
	s := string(d.rest[:size])
	d.rest = d.rest[size:]
	return s
}

// name reads an uncompressed name, or none.
func (d *decoder) name() string {
	s := d.text()
	if s != "" && !wire.IsName(s) {
		d.fail()
		return ""
	}
	return s
}
