package once

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// Two kinds of repeat have no signature in common with the first copy. One is the retransmission of an
// unsigned datagram. The other is the retry over a stream after we have set TC. Equal bytes do not
// prove a repeat, since a client may add, delete and add again.
//
// So such a datagram leaves a trace at each name that it updates. Any other update from that address
// wipes the traces at the names that it updates. An update is a repeat only if all its traces are
// still there.

// retryWindow is how long a client may take to send an update again.
const retryWindow = 5 * time.Second

// retryEnd returns the end of the update's retryWindow. It reads the wall clock again, since that may
// have stepped after the update arrived.
func (u Update) retryEnd() time.Time { return time.Now().Add(retryWindow - time.Since(u.Arrived())) }

// copyMarks returns the marks that the update shares with its retransmissions, if it can have any.
func (g Guard) copyMarks(ctx context.Context, u Update) ([]replay.Mark, error) {
	unsignedDatagram := u.Class() == auth.Unsigned && !u.Proven
	if !unsignedDatagram && !u.Truncated {
		return g.wipe(ctx, u)
	}
	mine, until := replay.Trace{Datagram: digest("datagram", nil, u.Message().Bytes)}, u.retryEnd()
	_, _ = rand.Read(mine.Token[:]) // It never fails.
	if u.Truncated {
		mine.Retry, until = u.content(), until.Add(g.UpdateTimeout)
	}
	// The trace outlasts the mark, for the copies that come while the first is in flight.
	last, err := g.Store.Touch(ctx, u.names(), mine, until.Add(g.UpdateTimeout))
	if last.Datagram == mine.Datagram {
		mine = last
	}
	return []replay.Mark{markOf(mine, until)}, err
}

// wipe removes the traces at an update's names. If the update is a retry after TC, it returns the mark
// of the first copy.
func (g Guard) wipe(ctx context.Context, u Update) ([]replay.Mark, error) {
	if !u.Traced {
		return nil, nil
	}
	last, err := g.Store.Touch(ctx, u.names(), replay.Trace{}, time.Time{})
	if err != nil || !u.Proven || last.Retry != u.content() {
		return nil, err
	}
	return []replay.Mark{markOf(last, u.retryEnd())}, nil
}

// Pass wipes the traces for an update that goes upstream untouched. Such an update has no replay
// protection, so an error of the store does not stop it.
func (g Guard) Pass(ctx context.Context, u Update) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	_, _ = g.wipe(ctx, u)
}

func markOf(t replay.Trace, until time.Time) replay.Mark {
	return replay.Mark{Digest: digest("trace", nil, t.Token[:]), Until: until, Local: true}
}

// names returns the update's names as seen from its address. The port is left out,
// because some clients retransmit from a new socket.
func (u Update) names() (names [][sha256.Size]byte) {
	addr, seen := u.Source.As16(), map[wire.Name]bool{}
	for name := range u.Message().UpdatedNames() {
		if !seen[name] {
			seen[name], names = true, append(names, digest("name", addr[:], []byte(name)))
		}
	}
	return names
}

// content returns a hash of who asks for what. It leaves out what a client may change
// when it turns to TCP: the ID, the EDNS options and the signatures' bytes.
func (u Update) content() [sha256.Size]byte {
	m := u.Message()
	end := m.QuestionEnd
	for r := range m.Records() {
		if r.Section != wire.Additional {
			end = r.End
		}
	}
	const countsAt, additionalCountAt = 4, 10
	asked := append([]byte(strings.Join(u.NamedSigners(), " ")+"\n"), m.Bytes[countsAt:additionalCountAt]...)
	return digest("content", asked, m.Bytes[wire.HeaderSize:end])
}
