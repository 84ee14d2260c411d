package ship

import (
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A faultyClient is a transport with a bug, in a program that embeds the gateway.
type faultyClient struct{ conn net.Conn }

func (faultyClient) Source() proxy.Source { return proxy.Source{Addr: at(localhost, 5353)} }
func (c faultyClient) Reply(msg []byte)   { _, _ = c.conn.Write(msg) } // It has no connection.

func plugInPanics(d *drill) func() {
	server, err := sig0proxy.Start(sig0proxy.Config{Settings: d.settings, Log: io.Discard})
	testpeer.NoError(d, err)
	d.Cleanup(server.Close)
	return func() {
		server.Serve(faultyClient{}, testpeer.Query(zone, dns.TypeSOA))
		d.awaitValue("sig0proxy_panics_total", 1)
	}
}

// startWithLogReader returns the process that reads the gateway's standard error.
func (d *drill) startWithLogReader(more testpeer.Settings) *testpeer.Process {
	out, in, err := os.Pipe()
	testpeer.NoError(d, err)
	defer in.Close()
	defer out.Close()
	gateway, cat := d.command(more), exec.Command("cat")
	gateway.Stderr, cat.Stdin = in, out
	testpeer.NoError(d, gateway.Start())
	d.Cleanup(func() { _, _ = gateway.Process.Kill(), gateway.Wait() })
	reader := testpeer.Start(d, cat)
	reader.AwaitLog(d, `"message":"serving"`)
	return reader
}

func logReaderFreezes(d *drill) func() {
	reader := d.startWithLogReader(testpeer.Settings{"LOG_LEVEL": "debug"})
	return func() {
		reader.Signal(syscall.SIGSTOP)
		// Long lines fill the queue soonest, and keep overflowing it.
		name := strings.Repeat(strings.Repeat(`\001`, 59)+".", 4) + zone
		d.traffic = func() {
			line := testpeer.Dial(d, "tcp", d.dns)
			defer line.Close()
			for range 100 {
				line.Send(testpeer.Query(name, dns.TypeTXT)).Receive()
			}
		}
		d.await("lines to be dropped", func(m testpeer.Metrics) bool {
			d.traffic()
			return m["sig0proxy_log_lines_dropped_total"] > 0
		})
	}
}

// logReaderGets stops the reader with a signal, while clients send updates.
func logReaderGets(signal syscall.Signal) func(*drill) func() {
	return func(d *drill) func() {
		reader := d.startWithLogReader(nil)
		d.traffic = d.update
		return func() {
			reader.Signal(signal)
			d.awaitFailedUpdate()
		}
	}
}
