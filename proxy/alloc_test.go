//go:build !race

package proxy_test

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// The race detector makes sync.Pool drop items, so this file is built without it.

// echo starts an upstream that allocates nothing, since the count is the whole process's.
func echo(t testing.TB) string {
	key := testpeer.Must(keyfile.ReadTSIGKey(gateway.TSIG.File(t)))
	conn := testpeer.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	var wg sync.WaitGroup
	wg.Go(func() {
		buf, m := make([]byte, wire.MinUDPSize), new(wire.Message)
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil || m.Scan(buf[:n], wire.TypeSIGZERO) != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(echoed(m, key), from)
		}
	})
	t.Cleanup(func() {
		_ = conn.Close()
		wg.Wait()
	})
	return conn.LocalAddr().String()
}

func echoed(m *wire.Message, key *tsig.Key) []byte {
	session := tsig.NewSession(key, 0)
	record, err := tsig.Parse(m)
	signed := err == nil && (tsig.Keyring{key.Name(): key}).Find(&record) != nil && session.Verify(&record, time.Now()) == nil
	reply := m.Stripped(m.Bytes)
	wire.SetFlags(reply, wire.FlagQR|wire.FlagAA)
	if signed {
		reply, _ = session.Sign(reply, time.Now())
	}
	return reply
}

// A flagClient passes on the flags of each reply.
type flagClient chan uint16

func (flagClient) Source() proxy.Source { return overUDP }
func (c flagClient) Reply(msg []byte)   { c <- wire.Flags(msg) }

func TestQueriesDoNotAllocate(t *testing.T) {
	r := newRig(t, testpeer.Settings{"UPSTREAM": echo(t)}, func(o *proxy.Options) { o.Parts.OnPanic = func(err error) { t.Error(err) } })
	for name, request := range map[string][]byte{
		"plain":             testpeer.WithEDNS(query(), wire.OwnUDPSize),
		"TSIG on both hops": alice.In(wire.TSIG).Sign(query()),
		"TSIG, untouched":   mallory.In(wire.TSIG).Sign(query()),
	} {
		c := make(flagClient, 1)
		// Starting a goroutine would allocate too.
		if n := testing.AllocsPerRun(2000, func() {
			r.Serve(c, request)
			if flags := <-c; flags != wire.FlagQR|wire.FlagAA {
				t.Fatalf("%s: the reply has flags %#x", name, flags)
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

func TestAFloodOfRefusalsDoesNotAllocate(t *testing.T) {
	r, c, request := newRig(t, nil), make(flagClient, 1), query()[:wire.HeaderSize+3]
	if n := testing.AllocsPerRun(10000, func() {
		r.Serve(c, request)
		<-c
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestLimitedRepliesDoNotAllocate(t *testing.T) {
	r := newRig(t, nil, func(o *proxy.Options) { o.UDPReplyRate, o.AllowFrom = 1, nil })
	r.StopBudgets()
	c, request := make(flagClient, 1), withCookie(query(), 16)
	if n := testing.AllocsPerRun(10000, func() {
		r.Serve(c, request)
		<-c
	}); n != 0 || r.Stats().LimitedReplies != 10000 {
		t.Errorf("%v allocations for each of %d", n, r.Stats().LimitedReplies)
	}
}
