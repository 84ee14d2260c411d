package budget

import (
	"sync"
	"sync/atomic"
)

// queuePerWorker is how much optional work may wait: about a tenth of a second
// of the slowest verifications.
const queuePerWorker = 256

// A Pool runs public-key work on a fixed number of goroutines.
type Pool struct {
	urgent, optional chan job
	waiting          atomic.Int64 // for the optional lane
	maxWaiting       int64
	stop             chan struct{}
	workers          sync.WaitGroup
}

type job struct {
	work func()
	done *sync.WaitGroup
}

// NewPool starts a pool, which Close stops.
func NewPool(workers int) *Pool {
	p := &Pool{
		urgent: make(chan job), optional: make(chan job), stop: make(chan struct{}),
		maxWaiting: int64(workers) * queuePerWorker,
	}
	for range workers {
		p.workers.Go(p.run)
	}
	return p
}

// Do runs work ahead of all that was given to Try, and waits for it.
func (p *Pool) Do(work func()) { p.submit(p.urgent, work) }

// Try runs work when nothing is more urgent, and waits for it. It reports false,
// at once, if too much is waiting already.
func (p *Pool) Try(work func()) bool {
	defer p.waiting.Add(-1)
	if p.waiting.Add(1) > p.maxWaiting {
		return false
	}
	p.submit(p.optional, work)
	return true
}

func (p *Pool) submit(lane chan<- job, work func()) {
	var done sync.WaitGroup
	done.Add(1)
	lane <- job{work, &done}
	done.Wait()
}

// Close stops the workers. No call of Do or Try may be in progress or follow.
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
			case j = <-p.optional:
			case <-p.stop:
				return
			}
		}
		j.work()
		j.done.Done()
	}
}
