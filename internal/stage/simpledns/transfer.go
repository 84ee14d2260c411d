package simpledns

import (
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// recordCost covers what a record takes beside its bytes: as it came, while it is sorted, and after.
const recordCost = 256

var (
	errStray  = errors.New("the transfer has a malformed SOA, or records outside the answer section or beside an error")
	errNoRoom = errors.New("the zone does not fit in the memory for checking its SXFR; raise TRANSFER_DIGEST_MEMORY")
)

// A transfer is that of a zone under an anchor. Messages are relayed as they come, but the one with
// the closing SOA only if the zone matches its SXFR. Without that SOA, no client accepts the zone.
type transfer struct {
	prove    func([]wire.RR) error
	ixfr     bool
	progress xfr.Progress
	room     budget.Share
	records  []wire.RR
}

// unchecked is the transfer of any other zone.
type unchecked struct{}

func (unchecked) Add(*wire.Message) error { return nil }
func (unchecked) End()                    {}

// Begin is [prove.TransferChecker.Begin].
func (r *Resolver) Begin(ctx context.Context, req prove.Request, request *wire.Message) prove.TransferCheck {
	zone := request.QName()
	if !isInternet(request.QClass) || !r.Covers(zone, dns.TypeSOA) {
		return unchecked{}
	}
	return &transfer{
		ixfr: request.QType == dns.TypeIXFR, progress: xfr.Follow(request), room: r.Room.For(req.Source),
		prove: func(records []wire.RR) error {
			ctx, cancel := context.WithTimeout(ctx, r.Timeout)
			defer cancel()
			return refusalFor(r.Keys.Begin(SourceFor(req, r.Proofs)).Transfer(ctx, zone, records))
		},
	}
}

func (t *transfer) End() { t.room.Release() }

func (t *transfer) Add(m *wire.Message) error {
	if t.ixfr {
		return refusal.SimpleNeedsAXFR
	}
	for r := range m.Records() {
		if r.Type == dns.TypeOPT && r.Section == wire.Additional {
			continue
		}
		rr, err := m.RR(r)
		_, isSOA := m.Serial(r)
		if err != nil || r.Section != wire.Answer || m.Rcode() != dns.RcodeSuccess || r.Type == dns.TypeSOA && !isSOA {
			return refusal.BadReply.Because(errStray)
		}
		if !t.room.Grow(recordCost + 3*len(rr.Owner) + 2*len(rr.Data)) {
			return refusal.DigestTooLarge.Because(errNoRoom)
		}
		t.records = append(t.records, rr)
	}
	if err := t.progress.Add(m); err != nil {
		return refusal.BadReply.Because(err)
	}
	if !t.progress.Done() || m.Rcode() != dns.RcodeSuccess {
		return nil
	}
	return t.prove(t.records)
}
