package control

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A call is a connection whose caller has said all that it will.
type call struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (c *call) Read(b []byte) (int, error)    { return c.in.Read(b) }
func (c *call) Write(b []byte) (int, error)   { return c.out.Write(b) }
func (*call) SetReadDeadline(time.Time) error { return nil }
func (*call) Close() error                    { return nil }

// A fakeAdmin holds one record at each name that it is asked for, and notes what is released.
type fakeAdmin struct {
	record   wire.RR
	released []wire.Name
}

func (s *fakeAdmin) List(_ context.Context, within []wire.Name, show func(Entry) error) error {
	for _, name := range within {
		s.record.Owner = string(name)
		if err := show(describe(names.Holding{Name: name, Zone: wire.Root, Records: []names.Record{{RR: s.record}}})); err != nil {
			return err
		}
	}
	return nil
}

func (s *fakeAdmin) Release(_ context.Context, name wire.Name) (bool, error) {
	s.released = append(s.released, name)
	return true, nil
}

func (*fakeAdmin) Call(context.Context, string, io.Reader, io.Writer) error { return errUnknownRequest }

// Any request gets a whole answer in plain text, and releases only the one name that it asks to.
func FuzzSocket(f *testing.F) {
	f.Add(`{"verb":"list","names":["A.test","a\\.b\\255.","."]}`, dns.TypeTXT, "\x03a\"\n")
	f.Add(`{"verb":"list","names":["a"]}`, dns.TypeSRV, "\x00\x00\x00\x00\x00\x01\x01a\x00")
	f.Add(`{"verb":"list","names":["a"]}`, dns.TypeSVCB, "\x00\x01\x00\x00\x01\x00\x03\x02h2")
	f.Add(`{"verb":"release","names":["a.test"]}`, dns.TypeA, "\xc0\x00\x02\x01")
	f.Add(`{"verb":"release","names":["a","b"]}`, dns.TypeNULL, "")
	f.Fuzz(func(t *testing.T, text string, rrtype uint16, data string) {
		conn, admin := &call{in: strings.NewReader(text)}, &fakeAdmin{record: wire.RR{Type: rrtype, Data: data}}
		serveConn(t.Context(), conn, admin, nil)

		var asked request
		_ = json.NewDecoder(strings.NewReader(text)).Decode(&asked) // What is no request asks for nothing.
		named := admin.released
		for in := json.NewDecoder(&conn.out); ; {
			var next reply
			testpeer.NoError(t, in.Decode(&next))
			if next.Entry == nil {
				if in.More() || next.Error != "" && len(named) > 0 {
					t.Errorf("it goes on after its end, or did what it refused: %q", next.Error)
				}
				if next.Error != "" {
					return
				}
				break
			}
			r := next.Entry.Records[0]
			if strings.ContainsFunc(r.Name+r.Type+r.Data, func(c rune) bool { return c < ' ' || c > '~' }) || r.Data == "" {
				t.Errorf("%+q is not plain text", []string{r.Name, r.Type, r.Data})
			}
			named = append(named, wire.MustName(next.Entry.Name))
		}
		if !slices.EqualFunc(named, asked.Names, func(got wire.Name, want string) bool { return got == wire.MustName(want) }) ||
			(len(admin.released) == 1) != (asked.Verb == "release") {
			t.Errorf("%+v was about %q, and released %q", asked, named, admin.released)
		}
	})
}
