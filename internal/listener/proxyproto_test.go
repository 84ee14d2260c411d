package listener

import (
	"bytes"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// proxyHeader has an extension after the addresses.
func proxyHeader(command, protocol byte, client string) []byte {
	addr := netip.MustParseAddr(client).AsSlice()
	payload := slices.Concat(addr, make([]byte, len(addr)), []byte{0, 99, 0, 53, 4, 0, 1, 0})
	return append(binary.BigEndian.AppendUint16(append([]byte(proxySignature), command, protocol), uint16(len(payload))), payload...)
}

var balancer = proxy.Source{Addr: netip.MustParseAddrPort("10.0.0.1:1"), Transport: proxy.TCP, Proven: true}

var proxyHeaders = map[string]struct {
	header []byte
	want   string
}{
	"IPv4":                 {proxyHeader(commandProxy, 0x11, "192.0.2.1"), "tcp 192.0.2.1 proven"},
	"IPv6":                 {proxyHeader(commandProxy, 0x21, "2001:db8::1"), "tcp 2001:db8::1 proven"},
	"IPv4 in IPv6":         {proxyHeader(commandProxy, 0x21, "::ffff:192.0.2.1"), "tcp 192.0.2.1 proven"},
	"a datagram's":         {proxyHeader(commandProxy, 0x12, "192.0.2.1"), "tcp 192.0.2.1"},
	"its own":              {proxyHeader(commandLocal, 0x11, "192.0.2.1"), "tcp 10.0.0.1 proven"},
	"no family":            {proxyHeader(commandProxy, 0x00, "192.0.2.1"), "tcp 10.0.0.1 proven"},
	"its loopback":         {proxyHeader(commandProxy, 0x11, "127.0.0.1"), "tcp 10.0.0.1 proven"},
	"its mapped loopback":  {proxyHeader(commandProxy, 0x21, "::ffff:127.0.0.1"), "tcp 10.0.0.1 proven"},
	"its own, any family":  {proxyHeader(commandLocal, 0x41, "192.0.2.1"), "tcp 10.0.0.1 proven"},
	"no family's datagram": {proxyHeader(commandProxy, 0x02, "192.0.2.1"), "tcp 10.0.0.1"},
	"no protocol":          {proxyHeader(commandProxy, 0x10, "192.0.2.1"), "tcp 192.0.2.1"},
	"its Unix socket":      {append([]byte(proxySignature+"\x21\x31\x00\xd8"), make([]byte, 216)...), "tcp 10.0.0.1 proven"},
	"short Unix addresses": {proxyHeader(commandProxy, 0x31, "192.0.2.1"), ""},
	"another family":       {proxyHeader(commandProxy, 0x41, "192.0.2.1"), ""},
	"another protocol":     {proxyHeader(commandProxy, 0x13, "192.0.2.1"), ""},
	"that, and no family":  {proxyHeader(commandProxy, 0x0F, "192.0.2.1"), ""},
	"short addresses":      {proxyHeader(commandProxy, 0x21, "192.0.2.1"), ""},
	"another version":      {proxyHeader(0x31, 0x11, "192.0.2.1"), ""},
	"another command":      {proxyHeader(0x22, 0x11, "192.0.2.1"), ""},
	"cut short":            {proxyHeader(commandProxy, 0x11, "192.0.2.1")[:20], ""},
	"too long":             {append([]byte(proxySignature+"\x21\x11\x10\x01"), make([]byte, maxProxyPayload+1)...), ""},
	"version 1":            {[]byte("PROXY TCP4 192.0.2.1 192.0.2.2 99 53\r\n"), ""},
	"none":                 {query("a."), ""},
}

func TestProxyHeader(t *testing.T) {
	for name, c := range proxyHeaders {
		client, rest, err := parseProxyHeader(append(slices.Clone(c.header), "rest"...), balancer)
		if (err != nil) != (c.want == "") || err == nil && (describe(client) != c.want || string(rest) != "rest") {
			t.Errorf("%s: %q, %q, %v; want %q", name, describe(client), rest, err, c.want)
		}
	}
}

// A stream and a datagram read alike, and a header never gives more trust than the
// balancer itself has.
func FuzzProxyHeader(f *testing.F) {
	for _, c := range proxyHeaders {
		f.Add(c.header, true)
	}
	f.Fuzz(func(t *testing.T, b []byte, proven bool) {
		from, stream := balancer, bytes.NewReader(b)
		from.Proven = proven
		client, rest, err := parseProxyHeader(b, from)
		streamed, streamErr := readProxyHeader(iotest.OneByteReader(stream), from)
		if (err == nil) != (streamErr == nil) || err == nil && (client != streamed || !bytes.Equal(rest, testpeer.Must(io.ReadAll(stream)))) {
			t.Fatalf("%v, %v as a datagram; %v, %v as a stream", client, err, streamed, streamErr)
		}
		if addr := client.Addr.Addr(); err == nil && (client.Proven && !proven || !addr.IsValid() || addr.IsLoopback() || addr.Is4In6()) {
			t.Fatalf("%+v", client)
		}
	})
}

func TestBalancers(t *testing.T) {
	listed := Config{Balancers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}
	header := proxyHeader(commandProxy, 0x11, "192.0.2.1")
	overStreams(t, listed, func(t *testing.T, f *fixture) {
		raw := f.dialRaw("tcp")
		_, _ = raw.Write(header)
		if got, want := roundTrip(t, f.secure(raw)), f.endpoints[0].Scheme+" 192.0.2.1 proven"; got != want {
			t.Errorf("%q, want %q", got, want)
		}
		bare := f.dial()
		send(bare, "a.")
		if expectClosed(t, bare) > 0 {
			t.Error("a balancer was served without a header")
		}
	})

	c := start(t, listed, "127.0.0.1:0").dialRaw("udp")
	_, _ = c.Write(query("dropped."))
	if got := datagramTrip(t, c, header); got != "udp 192.0.2.1" {
		t.Error(got)
	}

	seen := make(chan string, 1)
	unlisted := start(t, Config{Balancers: listed.Balancers, Handler: handlerFunc(func(c proxy.Client, msg []byte) {
		seen <- describe(c.Source()) + " " + string(msg[:wire.HeaderSize])
		c.Reply(nil)
	})}, "[::1]:0")
	_, _ = unlisted.dialRaw("udp").Write(append(header, query("a.")...))
	if got := <-seen; got != "udp ::1 "+proxySignature {
		t.Errorf("from another source: %q", got)
	}
}
