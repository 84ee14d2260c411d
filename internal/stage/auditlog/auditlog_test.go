package auditlog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const zone = "example.test."

var (
	laptop   = budget.Source{Addr: netip.MustParseAddr("192.0.2.1"), Proven: true}
	stranger = budget.Source{Addr: netip.MustParseAddr("192.0.2.2"), Proven: true}
)

// A line has the fields that the tests look at.
type line struct {
	Message, Operation, Zone, Outcome, Reason string
	Changes, Signers                          []string
	ClaimedSigners                            []string `json:"claimed_signers"`
	MoreChanges                               int      `json:"more_changes"`
	Suppressed                                int
}

func linesOf(t *testing.T, text *bytes.Buffer) (lines []line) {
	t.Helper()
	for encoded := range bytes.Lines(text.Bytes()) {
		var l line
		testpeer.NoError(t, json.Unmarshal(encoded, &l))
		lines = append(lines, l)
	}
	return lines
}

func read(t *testing.T, msg []byte) *auth.Request {
	t.Helper()
	r := new(auth.Request)
	testpeer.NoError(t, r.Read(msg, &sigzero.Verifier{Type: sigzero.DefaultType}, time.Now()))
	return r
}

func forwarded(t *testing.T, changes ...string) *Entry {
	t.Helper()
	return &Entry{Request: read(t, testpeer.Update(zone, changes...)), Outcome: outcome.Forwarded, Hop: hop.Summary{Begun: true}}
}

func denied(t *testing.T, msg []byte) *Entry {
	t.Helper()
	return &Entry{Request: read(t, msg), Outcome: outcome.Rejected, Refusal: refusal.Denied}
}

// longChanges returns deletions at a name that is as long in JSON as a name can be.
func longChanges(n int) []string {
	return slices.Repeat([]string{"delete " + strings.Repeat(strings.Repeat(`\001`, 58)+".", 4) + zone + " A"}, n)
}

func TestAQuietLogHasOnlyAuditLines(t *testing.T) {
	var text bytes.Buffer
	log := New(zerolog.New(&text).Level(zerolog.ErrorLevel), nil, nil)
	log.Write(denied(t, testpeer.Query(zone, dns.TypeA)))
	log.Write(forwarded(t, "add www 60 A 192.0.2.7", "delete old"))

	lines, want := linesOf(t, &text), []string{"add www.example.test. 60 A 192.0.2.7", "delete old.example.test. ANY"}
	if len(lines) != 1 || lines[0].Operation != "UPDATE" || lines[0].Zone != zone || !slices.Equal(lines[0].Changes, want) {
		t.Errorf("the log holds %s", &text)
	}
}

func TestASignerWhoIsNotVerifiedIsOnlyClaimed(t *testing.T) {
	var text bytes.Buffer
	signed := testpeer.NewCredential("admin.", wire.TSIG).Sign(testpeer.Update(zone, "delete www"))
	New(zerolog.New(&text), nil, nil).Write(denied(t, signed))
	if l := linesOf(t, &text)[0]; l.Signers != nil || !slices.Equal(l.ClaimedSigners, []string{"admin."}) || l.Reason != refusal.Denied.Label() {
		t.Errorf("the log holds %s", &text)
	}
}

func TestChangesPastTheLimitAreCounted(t *testing.T) {
	var text bytes.Buffer
	log, changes := New(zerolog.New(&text), nil, nil), slices.Repeat([]string{"delete www A"}, maxChanges+5)
	log.Write(forwarded(t, changes...))
	log.Write(denied(t, testpeer.Update(zone, changes...)))
	lines := linesOf(t, &text)
	for i, limit := range []int{maxChanges, maxRefusedChanges} {
		if l := lines[i]; len(l.Changes) != limit || l.MoreChanges != len(changes)-limit {
			t.Errorf("line %d lists %d changes, and counts %d more", i, len(l.Changes), l.MoreChanges)
		}
	}
}

func TestStrangersAreSampledAndForwardedUpdatesAreNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text bytes.Buffer
		log, refused := New(zerolog.New(&text), nil, nil), denied(t, testpeer.Update(zone, "delete www"))
		const sent = 2 * linesAtOnce
		for range sent {
			log.Write(refused)
			log.Write(forwarded(t, "delete www"))
		}
		time.Sleep(time.Second)
		log.Write(refused)

		written, suppressed := map[string]int{}, 0
		for _, l := range linesOf(t, &text) {
			written[l.Outcome]++
			suppressed += l.Suppressed
		}
		if written["forwarded"] != sent || suppressed == 0 || written["rejected"]+suppressed != sent+1 {
			t.Errorf("%v were written, and %d are said to be suppressed", written, suppressed)
		}
	})
}

func TestAReservationCoversItsLine(t *testing.T) {
	for _, changes := range [][]string{nil, longChanges(50), {"add www TXT " + strings.Repeat(`\"`, 255)}} {
		var text bytes.Buffer
		e := forwarded(t, changes...)
		New(zerolog.New(&text), nil, nil).Write(e)
		if reserved := longestLine(e.Request.Message()); text.Len() > reserved {
			t.Errorf("%d bytes were reserved for a line of %d", reserved, text.Len())
		}
	}
}

// A stuckReader takes no line until it is closed.
type stuckReader chan struct{}

func (r stuckReader) Write(text []byte) (int, error) {
	<-r
	return len(text), nil
}

func TestLongLinesBlockOnlyTheirOwnSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader := make(stuckReader)
		queue := logqueue.New(reader, nil)
		defer queue.Close()
		log, e := New(zerolog.New(queue), queue, nil), forwarded(t, longChanges(100)...)
		errorFor := func(from budget.Source) error {
			room, err := log.Reserve(from, e.Request.Message(), true)
			room.Release()
			return err
		}

		e.Reservation = testpeer.Must(log.Reserve(stranger, e.Request.Message(), true))
		log.Write(e)
		e.Reservation.Release()
		log.Flush()
		if err := errorFor(stranger); !errors.Is(err, refusal.LogBlocked) {
			t.Errorf("the source of the long line gets %v", err)
		}
		testpeer.NoError(t, errorFor(laptop))
		testpeer.NoError(t, log.RoomForOwnUpdate())

		close(reader)
		synctest.Wait()
		testpeer.NoError(t, errorFor(stranger))
	})
}

func TestExpiryLines(t *testing.T) {
	var text bytes.Buffer
	log, name := New(zerolog.New(&text), nil, nil), wire.MustName("printer."+zone)
	deletions := []wire.RR{{Owner: string(name), Type: dns.TypeA, Data: "\xc0\x00\x02\x07"}, {Owner: string(name), Type: dns.TypeANY}}
	log.WriteExpiry(Expiry{Name: name}) // There was nothing left to remove.
	log.WriteExpiry(Expiry{Name: name, Records: deletions})
	log.WriteExpiry(Expiry{Name: name, Err: errors.New("no reply")})

	var got []string
	for _, l := range linesOf(t, &text) {
		got = append(got, fmt.Sprintln(l.Operation, l.Outcome, l.Changes))
	}
	want := []string{"EXPIRE forwarded [delete printer.example.test. A 192.0.2.7 delete-all printer.example.test.]\n", "EXPIRE failed []\n"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
