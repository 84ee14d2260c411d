package convoy

import "time"

const (
	// A period lasts this many times as long as its mean update.
	periodLength = 8
	// maxPeriods is how long a verdict stands at most.
	maxPeriods = 64
	// After so long without updates, nothing that was learnt need still hold.
	memory = time.Second
)

// A trial finds out whether holding pays, by how long updates take with it and without.
// The time that they are held counts.
type trial struct {
	holding bool
	// unheld is how long an update took in the last period without holding.
	unheld time.Duration
	// saved sums, over the periods since, how much less it took.
	saved time.Duration
	// verdict is for how many more periods holding stays as it is, unless it stops paying.
	// backoff is the length of the last verdict against it.
	verdict, backoff int

	period    period
	lastReply time.Time
}

// An arrival is when an update came, how long that was after the last reply, and how long it
// was then held.
type arrival struct {
	at               time.Time
	afterReply, held time.Duration
}

// A period sums up some consecutive replies.
type period struct {
	began time.Time
	// Of the updates answered, prompt came soon after a reply.
	replies, prompt int
	// took is the sum of their times, of which they were held for held.
	took, held time.Duration
	// silent is the time in long gaps between replies.
	silent time.Duration
}

func (p *period) mean(sum time.Duration) time.Duration { return sum / time.Duration(p.replies) }

// promising reports whether the period looks like one of missed commits: several updates in
// progress, replies in bursts, and nearly every update just behind a burst.
func (p *period) promising(length time.Duration) bool {
	return p.took > length*3/2 && p.silent > length/2 && p.prompt > p.replies*7/8
}

// resume is told of an update that finds no other in progress.
func (t *trial) resume(now time.Time) {
	if now.Sub(t.lastReply) > memory {
		*t = trial{period: period{began: now}, lastReply: now}
	}
}

// record is told of each reply.
func (t *trial) record(update arrival, now time.Time) {
	p, took := &t.period, now.Sub(update.at)
	if update.afterReply < took/4 {
		p.prompt++
	}
	if gap := now.Sub(t.lastReply); gap > took/4 {
		p.silent += gap
	}
	p.replies, p.took, p.held, t.lastReply = p.replies+1, p.took+took, p.held+update.held, now
	if length := now.Sub(p.began); length >= periodLength*p.mean(p.took) {
		t.judge(p, length)
		*p = period{began: now}
	}
}

func (t *trial) judge(p *period, length time.Duration) {
	switch t.verdict = max(t.verdict-1, 0); {
	case t.holding:
		t.review(p)
	case t.verdict == 0 && p.promising(length):
		t.holding, t.unheld, t.saved, t.verdict = true, p.mean(p.took), 0, maxPeriods
	}
}

// review ends the holding once it has lost more than it has lately won. One period tells
// little, since a server may begin a commit before a whole convoy has reached it.
func (t *trial) review(p *period) {
	switch t.saved = min(t.saved+t.unheld-p.mean(p.took), t.unheld); {
	case t.saved < -t.unheld/32:
		t.backoff = min(2*t.backoff+1, maxPeriods)
		t.holding, t.verdict = false, t.backoff
	case t.verdict == 0, p.mean(p.took-p.held) < t.unheld/4: // Holding cannot have made the server that fast.
		t.holding, t.verdict, t.backoff = false, 0, 0
	}
}
