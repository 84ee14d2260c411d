package budget

import (
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// queuePerWorker is the length at which the queue counts as crowded: about a tenth
// of a second of the slowest verifications.
const queuePerWorker = 256

// A Pool runs public-key work on a fixed number of goroutines, urgent work first. The queue has no cap
// of its own: callers must limit what they add.
type Pool struct {
	mu               sync.Mutex
	queued           sync.Cond
	urgent, ordinary lane
	closed           bool

	waiting    atomic.Int64
	maxWaiting int64
	workers    sync.WaitGroup
}

type job struct {
	work func()
	next *job
	// The rest is for Do.
	awaited  bool
	done     sync.WaitGroup
	panicked error
}

// A lane is a queue of jobs.
type lane struct{ first, last *job }

func (l *lane) push(j *job) {
	if l.first == nil {
		l.first = j
	} else {
		l.last.next = j
	}
	l.last = j
}

func (l *lane) pop() *job {
	j := l.first
	if l.first = j.next; l.first == nil {
		l.last = nil
	}
	return j
}

// NewPool starts a pool, which Close stops.
func NewPool(workers int) *Pool {
	p := &Pool{maxWaiting: int64(workers) * queuePerWorker}
	p.queued.L = &p.mu
	for range workers {
		p.workers.Go(p.run)
	}
	return p
}

// Do runs work and waits for it. If work panics, Do panics too, and the worker continues.
func (p *Pool) Do(urgent bool, work func()) {
	j := &job{work: work, awaited: true}
	j.done.Add(1)
	p.add(urgent, j)
	j.done.Wait()
	if j.panicked != nil {
		panic(j.panicked)
	}
}

// Go is like Do but does not wait, so work must recover its own panics. Work on the pool must never
// call Do.
func (p *Pool) Go(urgent bool, work func()) { p.add(urgent, &job{work: work}) }

func (p *Pool) add(urgent bool, j *job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if urgent {
		p.urgent.push(j)
	} else {
		p.ordinary.push(j)
	}
	p.waiting.Add(1)
	p.queued.Signal()
}

// Crowded reports whether the queue is so long that callers should refuse new work if they can.
func (p *Pool) Crowded() bool { return p.waiting.Load() > p.maxWaiting }

// Close finishes the work and stops the workers. No more may be added.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.queued.Broadcast()
	p.workers.Wait()
}

func (p *Pool) run() {
	for j := p.next(); j != nil; j = p.next() {
		if !j.awaited {
			j.work()
			continue
		}
		j.panicked = panics.Forward(j.work)
		j.done.Done()
	}
}

// next waits for a job. It returns nil once the pool is closed and has none.
func (p *Pool) next() *job {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.waiting.Load() == 0 {
		if p.closed {
			return nil
		}
		p.queued.Wait()
	}
	p.waiting.Add(-1)
	if p.urgent.first != nil {
		return p.urgent.pop()
	}
	return p.ordinary.pop()
}
