// Package digest is the stage that holds a zone transfer to the zone's ZONEMD. Messages
// are relayed as they come, but for the one with the closing SOA: without that, no
// client takes the zone for whole.
//
// A Checker is safe for concurrent use, and a nil one checks nothing. A Transfer belongs
// to one goroutine. Errors are refusals.
package digest

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/format/zonemd"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/budget"
)

// errFalseEnd is for what a lenient client could take for the end of the zone.
var errFalseEnd = errors.New("the transfer has a malformed SOA, or records beside an error")

// errStray is for records that no digest covers, and that PowerDNS would load.
var errStray = errors.New("the transfer has records outside the answer section")

// A Checker is the rule for all transfers, and the memory that they share.
type Checker struct {
	// Require refuses what has no digest to check.
	Require bool
	Room    *budget.Shares
}

// A ProveFunc judges a zone's ZONEMD records and their signatures, or the lack of any.
type ProveFunc func(zone wire.Name, digests []wire.RR) error

// A Transfer follows the replies to one request.
type Transfer struct {
	*Checker
	apex     wire.Name
	prove    ProveFunc
	progress xfr.Progress
	zone     *zonemd.Zone
	ixfr     bool
	records  int
	// increment is set once an IXFR has turned out not to be the whole zone.
	increment bool
}

// Begin returns the check for a request, which End must follow.
func (c *Checker) Begin(request *wire.Message, from budget.Source, prove ProveFunc) *Transfer {
	if c == nil {
		return nil
	}
	return &Transfer{
		Checker: c, apex: request.QName(), prove: prove, progress: xfr.Follow(request),
		zone: zonemd.New(request.QName(), request.QClass, new(c.Room.For(from))), ixfr: request.QType == dns.TypeIXFR,
	}
}

// End gives back the zone's memory.
func (t *Transfer) End() {
	if t != nil {
		t.zone.Close()
	}
}

// Add takes the next message, and returns nil if that may be relayed.
func (t *Transfer) Add(m *wire.Message) error {
	if t == nil || t.increment {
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

func (t *Transfer) collect(m *wire.Message) error {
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
		// RFC 1995, 4: only differences have an SOA in second place. Under the newest
		// serial it closes a zone that has nothing else, which is not let off.
		if t.records++; t.records == 2 && t.ixfr && isSOA && !t.zone.HasSerial(serial) {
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

func (t *Transfer) verify() error {
	err := t.zone.Verify()
	t.zone.Close()
	switch missing := errors.Is(err, zonemd.ErrMissing); {
	case missing && t.Require:
		return refusal.DigestMissing.Because(fmt.Errorf("%w, and TRANSFER_DIGEST is require", err))
	case err != nil && !missing:
		return refusal.DigestWrong.Because(err)
	}
	return t.prove(t.apex, t.zone.Digests())
}
