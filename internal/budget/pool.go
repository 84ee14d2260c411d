package budget

import (
	"sync"
	"sync/atomic"
)

// queuePerWorker is the length at which the queue counts as crowded: about a tenth
// of a second of the slowest verifications.
const queuePerWorker = 256

// A Pool runs public-key work on a fixed number of goroutines. Its queue is its
// blocked callers, whose number they must bound.
type Pool struct {
	urgent, patient chan job
	waiting         atomic.Int64
	maxWaiting      int64
	stop            chan struct{}
	workers         sync.WaitGroup
}

type job struct {
	work func()
	done *sync.WaitGroup
}

// NewPool starts a pool, which Close stops.
func NewPool(workers int) *Pool {
	p := &Pool{
		urgent: make(chan job), patient: make(chan job), stop: make(chan struct{}),
		maxWaiting: int64(workers) * queuePerWorker,
	}
	for range workers {
		p.workers.Go(p.run)
	}
	return p
}

// Do runs work and waits for it. What is urgent goes ahead of all that is not.
func (p *Pool) Do(urgent bool, work func()) {
	lane := p.patient
	if urgent {
		lane = p.urgent
	}
	var done sync.WaitGroup
	done.Add(1)
	p.waiting.Add(1)
	lane <- job{work, &done}
	p.waiting.Add(-1)
	done.Wait()
}

// Crowded reports whether so much is waiting that no work should be taken on that
// can be turned away.
func (p *Pool) Crowded() bool { return p.waiting.Load() > p.maxWaiting }

// Close stops the workers. No call of Do may be in progress or follow.
func (p *Pool) Close() {
	close(p.stop)
	p.workers.Wait()
}

func (p *Pool) run() {
	for {
		var j job
		select {
		case j = <-p.urgent:
		default:
			select {
			case j = <-p.urgent:
			case j = <-p.patient:
			case <-p.stop:
				return
			}
		}
		j.work()
		j.done.Done()
	}
}
