// Package control lets an operator read and change what a store keeps: directly, or
// through the control socket of the proxy that has the state file open.
package control

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ProxyWait is how long a release waits for a proxy that may be running.
const ProxyWait = 5 * time.Second

// An Admin reads and changes what a store keeps.
type Admin interface {
	// List shows each entry at or below any of the names, or all without names.
	List(ctx context.Context, within []wire.Name, show func(Entry) error) error
	// Release frees a name. If that is not done yet, a proxy does it once it reaches the server.
	Release(ctx context.Context, name wire.Name) (done bool, err error)
	// Call runs any other request where the store is open. Its verb says what in and out carry.
	Call(ctx context.Context, verb string, in io.Reader, out io.Writer) error
}

// An Entry is a [names.Holding] as text, in zone-file notation. Its JSON is documented.
type Entry struct {
	Name      string   `json:"name"`
	Zone      string   `json:"zone"`
	Kind      string   `json:"kind"`
	Key       string   `json:"key,omitempty"`
	Source    string   `json:"source,omitempty"`
	Host      string   `json:"host,omitempty"`
	Unsettled bool     `json:"unsettled,omitempty"`
	Records   []Record `json:"records"`
}

// A Record without a lease has a zero Expires.
type Record struct {
	Name    string    `json:"name"`
	Type    string    `json:"type"`
	TTL     uint32    `json:"ttl"`
	Data    string    `json:"data"`
	Expires time.Time `json:"expires,omitzero"`
}

// Direct is the Admin of a store that this process has open.
type Direct struct {
	Ledger ledger.Ledger
	Keys   *keylist.Lists
	Backup backup.Store
	// InForce is the copy of the revocations that this process enforces, or nil.
	InForce *keylist.Revoked
	// LookUp returns the keys that the DNS has for a name. It is nil if there is no upstream.
	LookUp func(context.Context, wire.Name) ([]*sigzero.PublicKey, error)
	// Wait is how long a release waits for a proxy to carry it out.
	Wait time.Duration
}

// List is [Admin.List].
func (d Direct) List(ctx context.Context, within []wire.Name, show func(Entry) error) error {
	for h, err := range names.List(ctx, d.Ledger) {
		if err == nil && (len(within) == 0 || slices.ContainsFunc(within, h.Name.Within)) {
			err = show(describe(h))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Release is [Admin.Release].
func (d Direct) Release(ctx context.Context, name wire.Name) (done bool, err error) {
	return names.Release(ctx, d.Ledger, name, d.Wait)
}

func describe(h names.Holding) Entry {
	text := Entry{Name: h.Name.String(), Zone: h.Zone.String(), Kind: h.Kind, Key: h.Fingerprint(), Source: h.Source, Unsettled: h.Unsettled, Records: []Record{}}
	if h.Host != "" {
		text.Host = h.Host.String()
	}
	for _, r := range h.Records {
		text.Records = append(text.Records, Record{r.Name().String(), dns.Type(r.Type).String(), r.TTL, dataText(r.RR), r.Expires.UTC()})
	}
	return text
}

// dataText falls back on the notation of RFC 3597 for data that does not make plain text.
func dataText(r wire.RR) string {
	header := dns.RR_Header{Name: ".", Rrtype: r.Type, Class: dns.ClassINET, Rdlength: uint16(len(r.Data))}
	if rr, _, err := dns.UnpackRRWithHeader(header, []byte(r.Data), 0); err == nil {
		if text := rdata.Text(rr); text != "" && r.Data != "" {
			return text
		}
	}
	return strings.TrimSpace(fmt.Sprintf(`\# %d %x`, len(r.Data), r.Data))
}
