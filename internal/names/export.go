package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// An Exported is a name's entry as an export has it. Names are in zone-file notation. Its JSON is a
// stored format, which package backup describes.
type Exported struct {
	Name      string   `json:"name"`
	Zone      string   `json:"zone"`
	Kind      string   `json:"kind"`
	Key       string   `json:"key,omitempty"`
	Source    string   `json:"source,omitempty"`
	Host      string   `json:"host,omitempty"`
	Instances []string `json:"instances,omitempty"`
	Adopted   bool     `json:"adopted,omitempty"`
	Unsettled bool     `json:"unsettled,omitempty"`
	// Released means that an operator's release was not yet done.
	Released bool             `json:"released,omitempty"`
	Records  []ExportedRecord `json:"records"`
}

// An ExportedRecord keeps its owner's case and its data's bytes, since to PowerDNS another spelling
// is another record.
type ExportedRecord struct {
	Name    string    `json:"name"`
	Type    uint16    `json:"type"`
	TTL     uint32    `json:"ttl"`
	Data    []byte    `json:"data"`
	Writer  string    `json:"writer,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	OwnEnd  time.Time `json:"own_end,omitzero"`
	Implied bool      `json:"implied,omitempty"`
}

// Export yields every entry in constant memory, in no order, and some perhaps twice. Its errors are
// those of [List].
func Export(ctx context.Context, l ledger.Ledger) iter.Seq2[Exported, error] {
	return readable(l.Scan(ctx), exported)
}

func exported(e *entry.Entry) Exported {
	x := Exported{
		Name: e.Name.String(), Zone: e.Zone.String(), Kind: e.Kind.String(), Key: e.Key, Source: e.Source,
		Adopted: e.Adopted, Unsettled: e.LockedUntil != entry.Never, Released: e.Release.Pending(),
	}
	if e.Host != "" {
		x.Host = e.Host.String()
	}
	for _, instance := range e.Instances {
		x.Instances = append(x.Instances, instance.String())
	}
	for _, r := range e.All() {
		x.Records = append(x.Records, ExportedRecord{
			Name: wire.Name(r.Owner).String(), Type: r.Type, TTL: r.TTL, Data: []byte(r.Data), Writer: string(r.Writer),
			Expires: r.Expires.Time().UTC(), OwnEnd: r.OwnEnd.Time().UTC(), Implied: r.Implied,
		})
	}
	return x
}

// Check returns an error unless a ledger can store x.
func (x Exported) Check() error {
	e, err := x.entry()
	if err != nil {
		return err
	}
	stored := e.Encode()
	stored.Version = 1 // Or else it stands for a missing entry.
	_, err = entry.Decode(stored)
	return cmp.Or(stored.CheckBounds(), err)
}

func (x Exported) entry() (_ *entry.Entry, err error) {
	name := func(text string) wire.Name {
		parsed, failure := wire.ParseName(text)
		err = cmp.Or(err, failure)
		return parsed
	}
	kind, known := entry.KindByName(x.Kind)
	e := &entry.Entry{Name: name(x.Name), Zone: name(x.Zone), Kind: kind, Key: x.Key, Source: x.Source, Adopted: x.Adopted}
	if x.Host != "" {
		e.Host = name(x.Host)
	}
	for _, instance := range x.Instances {
		e.Instances = append(e.Instances, name(instance))
	}
	switch {
	case err != nil:
		return nil, err
	case !known:
		return nil, fmt.Errorf("%q is not a kind of entry", x.Kind)
	case len(x.Records) == 0:
		return nil, errors.New("the entry has no record")
	}
	for _, r := range x.Records {
		record, err := r.record()
		if err != nil {
			return nil, err
		}
		e.Put(record)
	}
	return e, nil
}

func (r ExportedRecord) record() (entry.Record, error) {
	var owner [wire.MaxNameSize]byte
	size, err := dns.PackDomainName(r.Name, owner[:], 0, nil, false)
	switch {
	case err != nil || size > len(owner) || !wire.IsName(string(owner[:size])):
		return entry.Record{}, fmt.Errorf("%q is not a domain name", r.Name)
	case !entry.Writer(r.Writer).Valid():
		return entry.Record{}, fmt.Errorf("%q is not a writer", r.Writer)
	}
	return entry.Record{
		RR:     wire.RR{Owner: string(owner[:size]), Type: r.Type, Class: dns.ClassINET, TTL: r.TTL, Data: string(r.Data)},
		Writer: entry.Writer(r.Writer), Expires: endAt(r.Expires), OwnEnd: endAt(r.OwnEnd), Implied: r.Implied,
	}, nil
}

func endAt(t time.Time) entry.Time {
	if t.IsZero() {
		return entry.Never
	}
	return max(entry.At(t), 1)
}
