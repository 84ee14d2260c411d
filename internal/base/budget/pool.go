package budget

import (
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// queuePerWorker is the length at which the queue counts as crowded: about a tenth
// of a second of the slowest verifications.
const queuePerWorker = 256

// A Pool runs public-key work on a fixed number of goroutines. What is urgent goes ahead
// of all that is not. Its callers must bound the work that they queue.
type Pool struct {
	mu              sync.Mutex
	queued          sync.Cond
	urgent, patient lane
	closed          bool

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

// Do runs work and waits for it. If work panics, so does Do, and the worker lives on.
func (p *Pool) Do(urgent bool, work func()) {
	j := &job{work: work, awaited: true}
	j.done.Add(1)
	p.add(urgent, j)
	j.done.Wait()
	if j.panicked != nil {
		panic(j.panicked)
	}
}

// Go is Do without the wait, so work must recover its own panics. In neither may work call Do.
func (p *Pool) Go(urgent bool, work func()) { p.add(urgent, &job{work: work}) }

func (p *Pool) add(urgent bool, j *job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if urgent {
		p.urgent.push(j)
	} else {
		p.patient.push(j)
	}
	p.waiting.Add(1)
	p.queued.Signal()
}

// Crowded reports whether so much is waiting that no work should be taken on that
// can be turned away.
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
	return p.patient.pop()
}
