package integration

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A piped is a gateway whose log is a pipe, which the test has read up to "serving".
type piped struct {
	*testpeer.Server
	cmd  *exec.Cmd
	pipe *os.File
	log  *bufio.Reader
}

func startPiped(t *testing.T, upstream *testpeer.Server) piped {
	t.Helper()
	p := piped{Server: &testpeer.Server{Addr: testpeer.FreeAddr(t)}}
	p.cmd = testpeer.Merged(gateway.AsSigner(t), testpeer.Trusting(t, alice.In(wire.TSIG), bob.In(wire.TSIG)), settings{
		"LISTEN": p.Addr.String(), "UPSTREAM": upstream.Addr.String(), "POLICY": aliceMayDoAnything,
		"UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String(), "IDLE_TIMEOUT": "5m",
	}).Command(t)
	pipe, stderr, err := os.Pipe()
	testpeer.NoError(t, err)
	defer stderr.Close()
	p.cmd.Stderr, p.pipe, p.log = stderr, pipe, bufio.NewReader(pipe)
	testpeer.NoError(t, p.cmd.Start())
	t.Cleanup(func() { _, _, _ = p.cmd.Process.Kill(), p.cmd.Wait(), pipe.Close() })
	p.readUntil(t, `"message":"serving"`)
	return p
}

// readUntil returns the lines up to one that has text.
func (p piped) readUntil(t *testing.T, text string) string {
	t.Helper()
	testpeer.NoError(t, p.pipe.SetReadDeadline(time.Now().Add(waitLimit)))
	var all strings.Builder
	for line := ""; !strings.Contains(line, text); all.WriteString(line) {
		var err error
		if line, err = p.log.ReadString('\n'); err != nil || testpeer.Crashed(line) {
			t.Fatalf("waiting for %q: %v: %s", text, err, line)
		}
	}
	return all.String()
}

func (p piped) expectCleanStop(t *testing.T) {
	t.Helper()
	testpeer.NoError(t, p.cmd.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(waitLimit, func() { _ = p.cmd.Process.Kill() }).Stop()
	testpeer.NoError(t, p.cmd.Wait())
}

// bulky returns an update whose audit line has a few KiB.
func bulky(name string) []byte {
	var changes []string
	for i := range 10 {
		changes = append(changes, fmt.Sprintf("add %s TXT %d%s", name, i, strings.Repeat("x", 250)))
	}
	return testpeer.WithEDNS(testpeer.Update(zone, changes...), 1232)
}

// updateUntilBlocked returns the names of the updates that were applied, and the one that was not.
func updateUntilBlocked(t *testing.T, server *testpeer.Server, p piped) (applied []string, refused []byte) {
	t.Helper()
	line := tcp(t, p.Server)
	for i := range 200 {
		name := fmt.Sprint("bulky", i)
		request := alice.In(wire.TSIG).Sign(bulky(name))
		if reply := line.Send(request).Receive(); testpeer.Status(reply) != "NOERROR" {
			testpeer.Contains(t, testpeer.Why(reply), "audit log")
			holds(t, server, name, dns.TypeTXT)
			return applied, request
		}
		applied = append(applied, name)
	}
	t.Fatal("updates go on without a log")
	return nil, nil
}

func TestAStuckLogStopsOnlyUpdatesAndLosesNoneOfTheirLines(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	p := startPiped(t, server)
	line, denied := tcp(t, p.Server), bob.In(wire.TSIG).Sign(bulky("denied"))
	for range 1700 { // These are verified, so none is sampled out. They fill the pipe and the queue.
		line.Expect(denied, "REFUSED")
	}
	applied, refused := updateUntilBlocked(t, server, p)
	if len(applied) == 0 {
		t.Fatal("refused updates have used up the room for granted ones")
	}
	udp(t, p.Server).Expect(testpeer.Query(zone, dns.TypeSOA), "NOERROR")
	line.Expect(testpeer.Query(zone, dns.TypeSOA), "NOERROR")

	log := p.readUntil(t, "log lines were dropped")
	for _, name := range applied {
		if !strings.Contains(log, "add "+name+"."+zone) {
			t.Errorf("%s was applied, and has no audit line", name)
		}
	}
	line.Expect(refused, "NOERROR") // No mark remembers it.
	if got := dataOf(tcp(t, server).Send(testpeer.Query(fmt.Sprint("bulky", len(applied), ".", zone), dns.TypeTXT)).Receive()); len(got) != 10 {
		t.Errorf("the update that was sent again left %d records", len(got))
	}

	for range 100 {
		line.Expect(denied, "REFUSED")
	}
	p.expectCleanStop(t)
}

func TestALogWhoseReaderHasGoneStopsOnlyUpdates(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	p := startPiped(t, server)
	testpeer.NoError(t, p.pipe.Close())
	udp(t, p.Server).Expect(append(freshQuery()[:wire.HeaderSize], 0xff), "FORMERR")
	// One can leave before the first write has failed.
	if applied, _ := updateUntilBlocked(t, server, p); len(applied) > 1 {
		t.Errorf("%d updates were applied without a log", len(applied))
	}
	udp(t, p.Server).Expect(testpeer.Query(zone, dns.TypeSOA), "NOERROR")
	p.expectCleanStop(t)
}

func TestARepeatLearnsItsOutcomeWhileTheLogIsBlocked(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	p := startPiped(t, server)
	update := alice.In(wire.TSIG).Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	tcp(t, p.Server).Expect(update, "NOERROR")
	testpeer.NoError(t, p.pipe.Close())
	updateUntilBlocked(t, server, p)
	tcp(t, p.Server).Expect(update, "NOERROR")
}

func TestAKillLosesNoLineOfAnUpdateThatWasAnswered(t *testing.T) {
	t.Parallel()
	p := startPiped(t, bind.serve(t))
	tcp(t, p.Server).Expect(alice.In(wire.TSIG).Sign(testpeer.Update(zone, "add www A 192.0.2.1")), "NOERROR")
	testpeer.NoError(t, p.cmd.Process.Kill())
	testpeer.Contains(t, string(testpeer.Must(io.ReadAll(p.log))), "add www."+zone)
}
