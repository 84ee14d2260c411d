package redisconn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

const (
	// sentinelInterval is the time between questions for the primary's address.
	sentinelInterval = 250 * time.Millisecond
	// sentinelWait is how long the usual Sentinel has to answer, before all are asked.
	sentinelWait = 200 * time.Millisecond
	// maxSentinels is how many we learn of, besides those in the URL.
	maxSentinels = 16
)

var errSentinels = errors.New("no Sentinel names the primary")

// sentinels follows the primary that some Sentinels name. The client library's failover client makes
// requests wait for each Sentinel that hangs. Here one goroutine asks them, from the first use on, and
// the last known primary is used while no Sentinel answers.
type sentinels struct {
	address
	options urlOptions
	guard   panics.Guard

	start   sync.Once
	stop    context.CancelFunc
	workers sync.WaitGroup
	// asked is closed once there is a latest.
	asked  chan struct{}
	latest atomic.Pointer[naming]

	// clients and usual belong to the goroutine.
	clients map[string]*redis.SentinelClient
	usual   string
}

// A naming is a client of the primary, or why there is none.
type naming struct {
	primary *redis.Client
	err     error
}

func newSentinels(a address, o urlOptions, guard panics.Guard) *sentinels {
	return &sentinels{address: a, options: o, guard: guard, stop: func() {}, asked: make(chan struct{}), clients: map[string]*redis.SentinelClient{}}
}

func (s *sentinels) primary(ctx context.Context) (*redis.Client, error) {
	s.start.Do(func() {
		var life context.Context
		life, s.stop = context.WithCancel(context.Background())
		s.workers.Go(func() { s.guard.Restart(life, func() { s.follow(life) }) })
	})
	select {
	case <-s.asked:
		latest := s.latest.Load()
		return latest.primary, latest.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", errSentinels, ctx.Err())
	}
}

// publish replaces the latest naming, and closes its client.
func (s *sentinels) publish(next naming) {
	if old := s.latest.Swap(&next); old == nil {
		close(s.asked)
	} else if old.primary != nil {
		_ = old.primary.Close() // Its requests fail, as they should: that server is about to lose their writes.
	}
}

func (s *sentinels) follow(ctx context.Context) {
	s.keep(s.hosts)
	defer s.keep(nil)
	for current := ""; ; {
		switch addr, err := s.ask(ctx); {
		case err != nil && current == "":
			s.publish(naming{err: fmt.Errorf("%w: %w", errSentinels, err)})
		case err == nil && addr != current:
			o := *s.options.Options
			o.Addr, current = addr, addr
			s.publish(naming{primary: redis.NewClient(&o)})
		}
		select {
		case <-time.After(sentinelInterval):
		case <-ctx.Done():
			return
		}
	}
}

// keep leaves a client for just these Sentinels.
func (s *sentinels) keep(hosts []string) {
	maps.DeleteFunc(s.clients, func(host string, client *redis.SentinelClient) bool {
		gone := !slices.Contains(hosts, host)
		if gone {
			_ = client.Close() // Nothing is lost if this fails.
		}
		return gone
	})
	for _, host := range hosts {
		if s.clients[host] == nil {
			o := *s.options.Options
			o.Addr, o.DB, o.Username, o.Password = host, 0, s.options.sentinelUsername, s.options.sentinelPassword
			o.MinIdleConns = 0
			s.clients[host] = redis.NewSentinelClient(&o)
		}
	}
}

// An answer is what one Sentinel says.
type answer struct {
	host, primary string
	others        []string
	err           error
}

// ask returns the primary's address. It stays with one Sentinel while that answers, since
// they disagree during a failover.
func (s *sentinels) ask(ctx context.Context) (primary string, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, rest, pending := make(chan answer, len(s.clients)), maps.Clone(s.clients), 0
	send := func(host string) {
		if client := rest[host]; client != nil {
			delete(rest, host)
			pending++
			s.workers.Go(func() {
				a := answer{host: host}
				a.err = s.guard.Try(func() error { return a.read(ctx, client, s.name) })
				answers <- a
			})
		}
	}
	send(s.usual)
	late := time.After(sentinelWait)
	for hurry := false; ; {
		if hurry || pending == 0 {
			for host := range rest {
				send(host)
			}
		}
		if pending == 0 {
			return "", err
		}
		select {
		case a := <-answers:
			pending--
			if a.err == nil {
				s.usual = a.host
				s.keep(slices.Concat(s.hosts, []string{a.host}, a.others))
				return a.primary, nil
			}
			if _, refused := errors.AsType[redis.Error](a.err); refused || err == nil { // An error tells the operator more than a timeout does.
				err = a.err
			}
		case <-late:
			hurry = true
		case <-ctx.Done():
			return "", cmp.Or(err, ctx.Err())
		}
	}
}

func (a *answer) read(ctx context.Context, sentinel *redis.SentinelClient, name string) error {
	addr, err := sentinel.GetMasterAddrByName(ctx, name).Result()
	switch {
	case errors.Is(err, redis.Nil), err == nil && len(addr) != 2:
		return fmt.Errorf("%s watches no primary with the name %q", a.host, name)
	case err != nil:
		return err
	}
	a.primary = net.JoinHostPort(addr[0], addr[1])
	others, _ := sentinel.Sentinels(ctx, name).Result() // Those in the URL will do.
	for _, other := range others[:min(len(others), maxSentinels)] {
		a.others = append(a.others, net.JoinHostPort(other["ip"], other["port"]))
	}
	return nil
}

func (s *sentinels) close() {
	s.start.Do(func() {})
	s.stop()
	s.workers.Wait()
	s.publish(naming{err: redis.ErrClosed})
}
