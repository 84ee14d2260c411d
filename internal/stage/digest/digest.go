// Package digest is the [prove.TransferChecker] for ZONEMD. Messages are relayed as they come, but the
// one with the closing SOA only if the digest is right. Without that SOA, no client accepts the zone.
//
// A Checker is safe for concurrent use. Errors are refusals.
package digest

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/format/zonemd"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// errFalseEnd is for what a lenient client could take for the end of the zone.
var errFalseEnd = errors.New("the transfer has a malformed SOA, or records beside an error")

// errStray is for records that no digest covers, and that PowerDNS would load.
var errStray = errors.New("the transfer has records outside the answer section")

// A Checker has the settings for all transfers, and the memory that they share.
type Checker struct {
	// Require refuses what has no digest to check.
	Require bool
	Room    *budget.Shares
	// Prove, if set, judges a zone's ZONEMD records and their signatures, or the lack of any.
	Prove func(ctx context.Context, req prove.Request, zone wire.Name, digests []wire.RR) error
}

// A transfer follows the replies to one request.
type transfer struct {
	*Checker
	prove    func(digests []wire.RR) error
	progress xfr.Progress
	zone     *zonemd.Zone
	ixfr     bool
	records  int
	// increment is set once an IXFR has turned out not to be the whole zone.
	increment bool
}

// Begin is [prove.TransferChecker.Begin].
func (c *Checker) Begin(ctx context.Context, req prove.Request, request *wire.Message) prove.TransferCheck {
	t := &transfer{
		Checker: c, progress: xfr.Follow(request), ixfr: request.QType == dns.TypeIXFR,
		zone: zonemd.New(request.QName(), request.QClass, new(c.Room.For(req.Source))),
	}
	if c.Prove != nil {
		t.prove = func(digests []wire.RR) error { return c.Prove(ctx, req, request.QName(), digests) }
	}
	return t
}

// End gives back the zone's memory.
func (t *transfer) End() { t.zone.Close() }

// Add takes the next message, and returns nil if that may be relayed.
func (t *transfer) Add(m *wire.Message) error {
	if t.increment {
		return nil
	}
	if err := t.collect(m); err != nil {
		return refusal.BadReply.Because(err)
	}
	switch {
	case t.increment && t.Require:
		return refusal.DigestNeedsAXFR
	case t.increment, m.Rcode() != dns.RcodeSuccess:
		return nil
	case t.zone.TooLarge() && (t.Require || t.zone.HasDigest()):
		return refusal.DigestTooLarge.Because(fmt.Errorf("%w; raise TRANSFER_DIGEST_MEMORY", zonemd.ErrTooLarge))
	}
	if err := t.progress.Add(m); err != nil {
		return refusal.BadReply.Because(err)
	}
	if !t.progress.Done() || t.records == 1 { // A lone SOA says that the client is up to date.
		return nil
	}
	return t.verify()
}

func (t *transfer) collect(m *wire.Message) error {
	for r := range m.Records() {
		if r.Section != wire.Answer {
			if r.Type != dns.TypeOPT {
				return errStray
			}
			continue
		}
		serial, isSOA := m.Serial(r)
		if m.Rcode() != dns.RcodeSuccess || r.Type == dns.TypeSOA && !isSOA {
			return errFalseEnd
		}
		// RFC 1995, 4: only an incremental transfer has an SOA as its second record. But an SOA with
		// the newest serial closes an empty zone, which must still be checked.
		t.records++
		if t.records == 2 && t.ixfr && isSOA && !t.zone.HasSerial(serial) {
			t.increment = true
			t.zone.Close()
			return nil
		}
		l, err := m.RR(r)
		if err != nil {
			return err
		}
		t.zone.Add(l)
	}
	return nil
}

func (t *transfer) verify() error {
	err := t.zone.Verify()
	t.zone.Close()
	switch missing := errors.Is(err, zonemd.ErrMissing); {
	case missing && t.Require:
		return refusal.DigestMissing.Because(fmt.Errorf("%w, and TRANSFER_DIGEST is require", err))
	case err != nil && !missing:
		return refusal.DigestWrong.Because(err)
	case t.prove == nil:
		return nil
	}
	return t.prove(t.zone.Digests())
}
