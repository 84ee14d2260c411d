// Package logqueue queues log lines for a reader that may be slow, stuck or gone.
// Writing a line never blocks. One goroutine passes the lines on, each in one Write.
//
// A Queue is safe for concurrent use. A nil one always has room, and nothing to wait for.
package logqueue

import (
	"bytes"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

const (
	// maxBytes is how many bytes of each class may wait.
	maxBytes = 4 << 20
	// The reader is behind once a line has waited for maxDelay. Audit lines then have only
	// maxBytesWhenBehind, because a kill would lose them.
	maxDelay           = time.Second
	maxBytesWhenBehind = 64 << 10
	// retryPause is the time between tries while writing fails.
	retryPause = 100 * time.Millisecond
	// closeTimeout is how long Close waits for the reader.
	closeTimeout = 3 * time.Second
)

// A Class is a kind of line. Each class has its own limit. While the reader is behind, the
// classes that are listed later are written first.
type Class uint8

// The classes. A line of Passed or Granted is never dropped for lack of room, so ask [Queue.HasRoom]
// before doing anything that must be logged.
const (
	Ordinary Class = iota // It is dropped if there is no room.
	Passed                // It records an update that a stranger may have sent.
	Granted               // It records an update that got our signature.
	classes
)

// A Queue has the lines that are not written yet.
type Queue struct {
	out     io.Writer
	guard   panics.Guard
	dropped atomic.Uint64
	// failing is set from a failed write until one succeeds.
	failing atomic.Bool
	// closed is set once Close has stopped waiting.
	closed atomic.Bool
	done   chan struct{}
	// midLine means that a failed write has left part of a line. It belongs to the goroutine.
	midLine bool

	mu       sync.Mutex
	filled   sync.Cond
	backlogs [classes]backlog
	newest   *line
	count    uint64 // of the lines so far
	// closing means that the goroutine ends with the last line.
	closing bool
}

// A backlog is the lines of one class. The first stays in it while it is being written.
type backlog struct {
	lines []*line
	bytes int
	// bySource divides bytes among the sources that have caused them.
	bySource map[netip.Prefix]int
}

func (b *backlog) add(source netip.Prefix, bytes int) {
	b.bytes += bytes
	b.bySource[source] += bytes
	if b.bySource[source] == 0 {
		delete(b.bySource, source)
	}
}

// excess returns the bytes of the source that has most, unless that is this one.
func (b *backlog) excess(source netip.Prefix) (most int) {
	for _, bytes := range b.bySource {
		most = max(most, bytes)
	}
	if b.bySource[source] == most {
		return 0
	}
	return most
}

type line struct {
	text     []byte
	source   netip.Prefix
	number   uint64
	queuedAt time.Time
	// written is made only if Flush waits for this line.
	written chan struct{}
}

// New starts a queue of JSON lines, which Close stops. A panic in out counts as a failed write.
func New(out io.Writer, guard panics.Guard) *Queue {
	q := &Queue{out: out, guard: guard, done: make(chan struct{})}
	q.filled.L = &q.mu
	for i := range q.backlogs {
		q.backlogs[i].bySource = map[netip.Prefix]int{}
	}
	go q.run()
	return q
}

// Write queues one ordinary line.
func (q *Queue) Write(text []byte) (int, error) { return writer{Queue: q}.Write(text) }

// Writer returns the writer for a source's lines of a class. Each Write is one line.
func (q *Queue) Writer(class Class, source netip.Prefix) io.Writer { return writer{q, class, source} }

type writer struct {
	*Queue
	class  Class
	source netip.Prefix
}

func (w writer) Write(text []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	backlog := &w.backlogs[w.class]
	if w.closing || w.class == Ordinary && backlog.bytes >= maxBytes {
		w.dropped.Add(1)
		return len(text), nil // On an error, zerolog would write to standard error itself.
	}
	w.count++
	w.newest = &line{text: bytes.Clone(text), source: w.source, number: w.count, queuedAt: time.Now()}
	backlog.lines = append(backlog.lines, w.newest)
	backlog.add(w.source, len(text))
	w.filled.Signal()
	return len(text), nil
}

// HasRoom reports whether more lines of a class can be expected to reach the reader. The
// source with the most bytes waiting is counted only against itself, so it cannot shut out others.
func (q *Queue) HasRoom(class Class, source netip.Prefix) bool {
	if q == nil {
		return true
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	_, delay := q.oldest()
	limit, backlog := maxBytes, &q.backlogs[class]
	if delay >= maxDelay {
		limit = maxBytesWhenBehind
	}
	return !q.failing.Load() && (backlog.bytes < limit || backlog.bytes-backlog.excess(source) < limit)
}

// Dropped returns how many lines have been lost.
func (q *Queue) Dropped() uint64 { return q.dropped.Load() }

// Flush waits for the lines so far to be written, but only until the reader is behind.
func (q *Queue) Flush() {
	if written, timeout := q.awaitNewest(); written != nil {
		select {
		case <-written:
		case <-time.After(timeout):
		}
	}
}

func (q *Queue) awaitNewest() (written <-chan struct{}, timeout time.Duration) {
	if q == nil {
		return nil, 0
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	_, delay := q.oldest()
	if q.newest == nil || delay >= maxDelay {
		return nil, 0
	}
	if q.newest.written == nil {
		q.newest.written = make(chan struct{})
	}
	return q.newest.written, maxDelay - delay
}

// Close writes what is left, if the reader takes it in time. No Write begins after Close,
// but one that is stuck cannot be interrupted, and keeps its goroutine.
func (q *Queue) Close() {
	q.mu.Lock()
	again := q.closing
	q.closing = true
	q.mu.Unlock()
	if again {
		return
	}
	q.filled.Signal()
	select {
	case <-q.done:
	case <-time.After(closeTimeout):
	}
	q.closed.Store(true)
}

// oldest returns the backlog whose first line has waited longest, if any has one. It needs q.mu.
func (q *Queue) oldest() (oldest *backlog, delay time.Duration) {
	for i := range q.backlogs {
		if l := &q.backlogs[i]; len(l.lines) > 0 && (oldest == nil || l.lines[0].number < oldest.lines[0].number) {
			oldest = l
		}
	}
	if oldest == nil {
		return nil, 0
	}
	return oldest, time.Since(oldest.lines[0].queuedAt)
}

func (q *Queue) run() {
	defer close(q.done)
	var reported uint64
	for from, text := q.next(); from != nil; from, text = q.next() {
		if !q.write(text) && !q.retry(text) {
			return
		}
		empty, dropped := q.remove(from), q.dropped.Load()
		if empty && dropped > reported {
			q.write(notice(dropped-reported, "log lines were dropped, because the log's reader was behind"))
			reported = dropped
		}
	}
}

// next waits for a line. It returns no backlog once the queue has been closed.
func (q *Queue) next() (*backlog, []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	from, delay := q.oldest()
	for ; from == nil && !q.closing; from, delay = q.oldest() {
		q.filled.Wait()
	}
	if from == nil {
		return nil, nil
	}
	for i := range q.backlogs {
		if delay >= maxDelay && len(q.backlogs[i].lines) > 0 {
			from = &q.backlogs[i]
		}
	}
	return from, from.lines[0].text
}

// remove takes out a backlog's first line, and reports whether the queue is empty.
func (q *Queue) remove(from *backlog) (empty bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	first := from.lines[0]
	from.lines[0] = nil
	from.lines = from.lines[1:]
	from.add(first.source, -len(first.text))
	if first.written != nil {
		close(first.written)
	}
	if first == q.newest {
		q.newest = nil
	}
	left, _ := q.oldest()
	return left == nil
}

func (q *Queue) write(text []byte) (ok bool) {
	if q.midLine {
		text = append([]byte{'\n'}, text...)
	}
	return !q.closed.Load() && q.guard.Try(func() error {
		n, err := q.out.Write(text)
		if n > 0 {
			q.midLine = err != nil && text[n-1] != '\n'
		}
		return err
	}) == nil
}

// retry keeps a line until the log takes lines again, as when a full disk has been cleared.
// If only this line still fails then, it is dropped. It gives up at Close.
func (q *Queue) retry(text []byte) (open bool) {
	q.failing.Store(true)
	for !q.write(notice(0, "the log could not be written, and now can")) {
		time.Sleep(retryPause)
		if q.isClosing() {
			return false
		}
	}
	q.failing.Store(false)
	if !q.write(text) {
		q.dropped.Add(1)
	}
	return true
}

func (q *Queue) isClosing() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.closing
}

// notice returns a line of the queue's own.
func notice(dropped uint64, message string) []byte {
	var text bytes.Buffer
	log := zerolog.New(&text)
	line := log.Warn()
	if dropped > 0 {
		line.Uint64("dropped", dropped)
	}
	line.Timestamp().Msg(message)
	return text.Bytes()
}
