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

// Two kinds of repeat share no signature with their first: the copy of an unsigned
// datagram, and the retry over a stream that our own TC has asked for. Equal bytes are
// not enough to tell those, since a client may add, delete and add again.
//
// So such a datagram leaves a trace at each of its names, and any other update from
// its address wipes the traces at its own. Only while the trace is whole is there a repeat.

// foldWindow is how long a client takes to send an update again.
const foldWindow = 5 * time.Second

// foldEnd is when that time is over, by the wall clock as it is now: it may have stepped
// since the update arrived.
func (u Update) foldEnd() time.Time { return time.Now().Add(foldWindow - time.Since(u.Arrived())) }

// copyMarks returns what the update has in common with its copies, if it can have any.
func (g Guard) copyMarks(ctx context.Context, u Update) ([]replay.Mark, error) {
	unsignedDatagram := u.Class() == auth.Unsigned && !u.Proven
	if !unsignedDatagram && !u.Truncated {
		return g.wipe(ctx, u)
	}
	mine, until := replay.Trace{Datagram: digest("datagram", nil, u.Message().Bytes)}, u.foldEnd()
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

// wipe removes the traces at an update's names, and returns the mark of one that it is
// the retry of.
func (g Guard) wipe(ctx context.Context, u Update) ([]replay.Mark, error) {
	if !u.Traced {
		return nil, nil
	}
	last, err := g.Store.Touch(ctx, u.names(), replay.Trace{}, time.Time{})
	if err != nil || !u.Proven || last.Retry != u.content() {
		return nil, err
	}
	return []replay.Mark{markOf(last, u.foldEnd())}, nil
}

// Pass notes an update that goes upstream untouched. Nothing is promised of it, so the
// store cannot stop it.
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
	asked := append([]byte(strings.Join(u.Claims(), " ")+"\n"), m.Bytes[countsAt:additionalCountAt]...)
	return digest("content", asked, m.Bytes[wire.HeaderSize:end])
}
