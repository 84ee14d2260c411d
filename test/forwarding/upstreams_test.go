package forwarding

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func grantingAlice(t *testing.T) settings {
	return testpeer.Merged(testpeer.Trusting(t, alice), settings{"POLICY": "grant alice.example.test subdomain example.test;"})
}

func TestUpdatesWaitForAServerThatTakesOneOnEachConnection(t *testing.T) {
	t.Parallel()
	const count = 90
	d, mock := startMocked(t, func(p *testpeer.Packet) {
		time.Sleep(100 * time.Millisecond) // So that they overlap.
		nobody.Answers(p)
		p.HangUp()
	}, grantingAlice(t))
	var clients sync.WaitGroup
	for i := range count {
		clients.Go(func() {
			if err := d.gets("tcp", alice.Sign(update(fmt.Sprint("host", i))), "NOERROR"); err != nil {
				t.Error(err)
			}
		})
	}
	if clients.Wait(); len(mock.Requests()) != count {
		t.Errorf("%d of %d arrived", len(mock.Requests()), count)
	}
}

func TestUselessUpstreamCostsClientsNothing(t *testing.T) {
	t.Parallel()
	useless := testpeer.NewMock(t, func(p *testpeer.Packet) {
		p.Send(testpeer.Reply(p.Bytes, dns.RcodeServerFailure))
	})
	good := testpeer.NewMock(t, func(p *testpeer.Packet) { time.AfterFunc(20*time.Millisecond, func() { nobody.Answers(p) }) })
	d := start(t, useless.Addr.String()+","+good.Addr.String(), settings{"UPSTREAM_SELECT": "order"})
	for i := range 20 {
		d.expect(schemes[i%len(schemes)], query(www), "NOERROR")
	}
	d.AwaitLog(t, "it fails queries that another upstream answers")
	useless.Follow(nobody.Answers)
	d.Await(t, "the mended upstream to get its traffic back", func() bool {
		d.expect("udp", query(www), "NOERROR")
		before := len(good.Requests())
		for range 3 {
			d.expect("udp", query(www), "NOERROR")
		}
		return len(good.Requests()) == before
	})
}

// The worst case for the update command: one second, and one ID.
func TestAddDeleteAddWithinASecond(t *testing.T) {
	t.Parallel()
	bind := startBIND(t)
	d := start(t, bind.Addr.String(), grantingAlice(t), settings{"UPSTREAM_TSIG_KEY": zoneKey.File(t)})
	for _, scheme := range []sigzero.Scheme{sigzero.SIG0, sigzero.SIGZERO} {
		now, name := time.Now(), fmt.Sprint("x", int(scheme))
		c := client.Client{
			Server: testpeer.Must(client.ParseServer(d.url("tcp"))), Timeout: waitLimit,
			Keys: []*sigzero.PrivateKey{alice.Key}, Scheme: scheme, Now: func() time.Time { return now },
		}
		add, remove := "add "+name+" 60 A "+testpeer.Address, "delete "+name
		for _, change := range []string{add, remove, add} {
			reply, err := c.Update(t.Context(), testpeer.WithID(testpeer.Update(zone, change), 7))
			testpeer.NoError(t, err)
			testpeer.NoError(t, reply.Err())
		}
		testpeer.Contains(t, testpeer.Dig(t, bind.Addr, name+"."+zone, "+short"), testpeer.Address)
	}
}
