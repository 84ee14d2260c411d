package resolverclient

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

// A line is one space of message IDs: a UDP socket, a connection, or a share of an
// HTTP client.
type line struct {
	upstream *upstream
	bundle   *bundle
	link     link
	ids      *originalid.Table[*attempt]
	stream   bool
	// channel is set once the line is connected.
	channel *Channel

	openedAt time.Time
	// activeAt is when the line last answered, or began to owe a reply.
	activeAt time.Time
	// quiet is the time since then in ticks, which leave out a pause of this process.
	quiet            time.Duration
	queries, replies int
	// earlier is what queries was at the last tick, and at the one before.
	earlier [2]int
	// pool holds the line until it is retired. It then takes no more queries, and
	// closes when the last has ended.
	pool    *[]*line
	retired bool
}

// A link is the transport under a line. Its methods run under the shard's lock,
// so they only queue and signal.
type link interface {
	// send queues a copy of the attempt's message. After an error nothing was queued.
	send(*attempt) error
	// recall reports whether the message has not left, and then sees to it that it never
	// does. That costs a connection all else that is queued on it.
	recall(*attempt) bool
	close()
}

// takes reports whether l is fit for the call, and has its ID, or any ID, free.
func (l *line) takes(call *Call) bool {
	switch {
	case call.Once && l.pipelined() && !l.fitForOnce():
		return false
	case l.keepsID(call):
		return l.ids.Free(wire.ID(call.Message))
	}
	return !l.ids.Full()
}

// keepsID reports whether the call needs its own ID among those of l.
func (l *line) keepsID(call *Call) bool { return call.KeepID && !l.upstream.address.IsQUIC() }

func (l *line) active(now time.Time) { l.activeAt, l.quiet = now, 0 }

func (l *line) connection() bool { return l.stream && l.upstream.address.transport != overHTTPS }

// pipelined reports whether l is a connection whose messages follow one another.
func (l *line) pipelined() bool { return l.connection() && !l.upstream.address.IsQUIC() }

// worn reports whether l should take no more queries.
func (l *line) worn(now time.Time) bool {
	switch {
	case l.retired:
		return false
	case !l.stream:
		return now.Sub(l.openedAt) > portLife
	case l.ids.Waiting() == 0:
		return now.Sub(l.activeAt) > streamIdle
	}
	abandoned := l.ids.Taken() - l.ids.Waiting()
	return abandoned > portUses || l.stalled(now)
}

// stalled reports whether a stream that is in use has owed replies in silence for long.
func (l *line) stalled(now time.Time) bool {
	return l.stream && !l.retired && l.channel != nil && l.ids.Waiting() > 0 && now.Sub(l.activeAt) > stallTimeout
}

// lineFor returns a line of b that can take the call.
func (s *shard) lineFor(b *bundle, call *Call, now time.Time) (*line, error) {
	switch {
	case b.upstream.address.transport == overUDP && !call.Stream:
		return s.portFor(b, call, now)
	case b.upstream.address.IsQUIC():
		return s.quicLineFor(b, call, now)
	case call.Once && b.upstream.address.transport != overHTTPS:
		return s.onceLineFor(b, call, now)
	}
	best := leastLoaded(b.queryLines, pipelineDepth, call)
	switch {
	case best != nil && (best.ids.Waiting() < pipelineDepth || len(b.queryLines) >= queryPool || s.crowded()):
		return best, nil
	case len(b.queryLines) >= maxPool, call.KeepID && len(b.queryLines) > 0 && s.crowded(): // As in portFor.
		return nil, ErrNoSocket
	}
	return s.open(b, &b.queryLines, now, true)
}

// onceLineFor gives an update a connection to itself where it can, and none that the
// server may be about to close: all that is on it then has an unknown outcome.
func (s *shard) onceLineFor(b *bundle, call *Call, now time.Time) (*line, error) {
	for i, l := range slices.Backward(b.onceLines) {
		// The first stays, to show whether the server keeps connections open.
		unfit := now.Sub(l.activeAt) > onceIdle || i > 0 && l.mayBeClosing()
		if l.queries >= onceUses || now.Sub(l.openedAt) > onceLife || unfit && l.ids.Waiting() == 0 {
			s.retire(l)
		}
	}
	best := leastLoaded(b.onceLines, 1, call)
	if best != nil && (best.ids.Waiting() == 0 || len(b.onceLines) >= oncePool || s.crowded()) {
		return best, nil
	}
	if opening(b.onceLines, now) >= maxOpening {
		return nil, ErrNoSocket
	}
	if len(b.onceLines) >= oncePool {
		// One that is idle but will not do, as with this call's ID in quarantine, makes room.
		i := slices.IndexFunc(b.onceLines, func(l *line) bool { return l.ids.Waiting() == 0 && !l.mayBeClosing() })
		if i < 0 {
			return nil, ErrNoSocket
		}
		s.retire(b.onceLines[i])
	}
	return s.open(b, &b.onceLines, now, true)
}

// opening counts the connections that may be in the server's backlog. One that has owed its
// first reply for a tick is taken to be waiting for a slow update instead.
func opening(pool []*line, now time.Time) (n int) {
	for _, l := range pool {
		if l.replies == 0 && now.Sub(l.openedAt) < tick {
			n++
		}
	}
	return n
}

// portFor picks one of b's UDP sockets at random for each batch of queries.
func (s *shard) portFor(b *bundle, call *Call, now time.Time) (*line, error) {
	if b.port >= len(b.ports) || s.sender.Idle() {
		b.port = rand.IntN(ports) //nolint:gosec // The secret is the port, which the kernel draws.
	}
	crowded := s.crowded()
	if crowded && len(b.ports) > 0 {
		b.port %= len(b.ports)
	}
	if b.port < len(b.ports) {
		l := b.ports[b.port]
		if l.takes(call) && (l.ids.Taken() < portUses || crowded) {
			return l, nil
		}
		if crowded && call.KeepID { // Clients that repeat one ID must not use up everyone's sockets.
			return nil, ErrNoSocket
		}
		s.retire(l)
	}
	b.port = len(b.ports)
	return s.open(b, &b.ports, now, false)
}

// crowded reports whether half of the sockets are in use. The rest are for those who have
// none that will do.
func (c *Client) crowded() bool { return len(c.places) >= cap(c.places)/2 }

// leastLoaded returns the first line that takes the call and has fewer than depth
// queries on it, or else the one with fewest, or nil.
func leastLoaded(pool []*line, depth int, call *Call) (best *line) {
	for _, l := range pool {
		switch {
		case !l.takes(call):
		case l.ids.Waiting() < depth:
			return l
		case best == nil || l.ids.Waiting() < best.ids.Waiting():
			best = l
		}
	}
	return best
}

func (s *shard) open(b *bundle, pool *[]*line, now time.Time, stream bool) (*line, error) {
	select {
	case s.places <- struct{}{}:
	default:
		return nil, ErrNoSocket
	}
	l := &line{upstream: b.upstream, bundle: b, ids: originalid.NewTable[*attempt](), stream: stream, pool: pool, openedAt: now, activeAt: now}
	switch {
	case !stream:
		if err := s.openUDP(l); err != nil {
			<-s.places
			s.markDown(b.upstream, err)
			return nil, err
		}
	case b.upstream.address.transport == overHTTPS:
		s.openHTTPS(l)
	case b.upstream.address.IsQUIC():
		s.openQUIC(l)
	default:
		s.openStream(l)
	}
	s.lines[l] = struct{}{}
	*pool = append(*pool, l)
	return l, nil
}

func (s *shard) retire(l *line) {
	if !l.retired {
		l.retired = true
		*l.pool = slices.DeleteFunc(*l.pool, func(other *line) bool { return other == l })
	}
	if l.ids.Waiting() == 0 {
		s.closeLine(l)
	}
}

func (s *shard) retirePorts(u *upstream) {
	s.mu.Lock()
	defer s.unlock()
	for b := &s.bundles[u.index]; len(b.ports) > 0; {
		s.retire(b.ports[0])
	}
}

func (s *shard) closeLine(l *line) {
	if _, open := s.lines[l]; open {
		delete(s.lines, l)
		<-s.places
		l.link.close()
	}
}

// broken closes a line that has failed, and sends its queries elsewhere. If the
// upstream could not be reached at all, it is marked down.
func (s *shard) broken(l *line, cause error, unreachable bool) {
	s.mu.Lock()
	defer s.unlock()
	if _, open := s.lines[l]; !open {
		return
	}
	if unreachable {
		s.markDown(l.upstream, cause)
	}
	now := time.Now()
	l.noteHangUp()
	s.retire(l)
	for a := range l.ids.All() {
		s.lose(a, cause, now)
	}
}
