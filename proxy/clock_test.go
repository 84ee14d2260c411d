package proxy

import (
	"sync/atomic"
	"time"
)

// StopBudgets has the budgets earn nothing but by the function that it returns.
func (p *Proxy) StopBudgets() (advance func(time.Duration)) {
	var age atomic.Int64
	p.crypto.Age = func() time.Duration { return time.Duration(age.Load()) }
	p.replies.Age = p.crypto.Age
	return func(d time.Duration) { age.Add(int64(d)) }
}
