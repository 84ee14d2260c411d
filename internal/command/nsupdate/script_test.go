package nsupdate_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const everyForm = `zone Example.test
prereq nxdomain a.example.test
prereq yxdomain b.example.test.
prereq nxrrset c.example.test IN A
prereq yxrrset d.example.test MX
yxrrset d.example.test in mx 10 mail.example.test
; a comment
update add a.example.test 60 A 192.0.2.1
UPDATE ADD Mixed.example.test 0 IN AAAA 2001:db8::1
ttl 300
add t.example.test TXT "a ; b" "c \" d" plain "\255"
add t.example.test TXT ""
	add _s._tcp.example.test SRV 1 2 3 target.example.test
add dot\.ted.example.test 5 TYPE65300 \# 2 beef
add g.example.test A \# 4 c0000202
add g.example.test APL \# 0
add k.example.test KEY 512 3 15 A6EHv/POEL4dcN0Y50vAmWfk 1jCbpQ1fHdyGZBJVMbg=
add h.example.test HTTPS 1 . alpn=h2 port=8443
add example.test CAA 0 issue "ca.test"
update delete a.example.test
del a.example.test ANY
delete a.example.test 60 IN MX
delete a.example.test 60 A 192.0.2.1
send
`

// expanded returns the prerequisites and changes, whatever their compression.
func expanded(t *testing.T, msg []byte) (records []string) {
	t.Helper()
	var m wire.Message
	if err := m.Scan(msg, wire.TypeSIGZERO); err != nil {
		t.Fatal(err)
	}
	for r := range m.Records() {
		if raw, err := m.AppendRecord(nil, r); r.Section != wire.Additional {
			records = append(records, strings.ToLower(fmt.Sprintf("%s %d %q %v", m.QName(), r.Section, raw, err)))
		}
	}
	return records
}

func TestSendsWhatNsupdateSends(t *testing.T) {
	sent := make(chan []byte, 8)
	server := testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
		sent <- request
		return [][]byte{testpeer.Reply(request, dns.RcodeSuccess)}
	})
	testpeer.MustRun(t, fmt.Sprintf("server %s %d\n%s", server.Addr(), server.Port(), everyForm), "nsupdate", "-v")

	steps, err := nsupdate.Parse("f", everyForm)
	if err != nil {
		t.Fatal(err)
	}
	ours, err := steps[0].Message().Pack()
	if err != nil {
		t.Fatal(err)
	}
	if got, want := expanded(t, ours), expanded(t, <-sent); !slices.Equal(got, want) || len(got) != 20 {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestSteps(t *testing.T) {
	steps, err := nsupdate.Parse("f", `
add a.test 1 A 192.0.2.1 ; a comment
show

send
answer
server tls://::1 8853
zone test
key hmac-sha1:k AAAA
class ch
# a comment
del b.test DS ; another
send
del never.test
quit
nonsense
`)
	var got []string
	for _, s := range steps {
		got = append(got, fmt.Sprintf("%d %d %d %d %s %v %s", s.Line, s.Action, len(s.Changes), s.Class, s.Server, s.Key, s.Zone))
	}
	want := []string{"3 1 1 1 udp://:53 <nil> ", "4 0 1 1 udp://:53 <nil> ", "6 2 0 1 udp://:53 <nil> ", "13 0 1 3 tls://[::1]:8853 k. (hmac-sha1) test."}
	if !slices.Equal(got, want) {
		t.Fatalf("got %q, %v", got, err)
	}
	if a, ds := steps[1].NameInZone().String(), steps[3].NameInZone().String(); a != "a.test." || ds != "test." {
		t.Errorf("the anchors are %s and %s", a, ds)
	}
}

func TestFaults(t *testing.T) {
	const secret = "c2VjcmV0c2VjcmV0"
	for script, want := range map[string]string{
		"zone test\ndel a.test":          "f:2: this update is never sent",
		"gsstsig":                        `f:1: "gsstsig" is not supported`,
		secret:                           "f:1: not a command",
		"key k " + secret:                `f:1: expected "key ALGORITHM:NAME SECRET"`,
		"key " + secret + ":k AAAA":      "f:1: the algorithm is not",
		"key hmac-md5:k AAAA " + secret:  "f:1: too many words",
		"server":                         `f:1: expected "server`,
		"server a 0":                     "f:1: \"0\" is not a port",
		"zone":                           "f:1: a name is missing",
		"class any":                      `f:1: expected "class IN"`,
		"ttl 1h":                         `f:1: "1h" is not a TTL`,
		"update a.test":                  `f:1: expected "update add"`,
		"ttl 1\nttl none\nadd a. A ::1":  "f:3: the record has no TTL",
		"add a. 2147483648 A 192.0.2.1":  `f:1: "2147483648" is not a TTL`,
		"add a. 1 A":                     `f:1: expected "add NAME`,
		"add a. 1 A 192.0.2":             "f:1: the A record's data: bad A",
		"add a. 1 A 192.0.2.1 192.0.2.2": "f:1: the A record's data: garbage",
		"add a. 1 MX 10":                 "f:1: the MX record's data",
		"add a. 1 KEY 0 3 15 !":          "f:1: the KEY record's data",
		"del a. A ( )":                   "f:1: the A record's data",
		"del a. AAA":                     `f:1: "AAA" is not a TTL, a class or a record type`,
		"del a. ANY 1":                   "f:1: a zone holds no records of type ANY",
		"del @":                          `f:1: "@" means nothing`,
		"del bücher.test":                "is not ASCII",
		"del a..test":                    "is not a domain name",
		"del a. A\ndel a. CH A":          "f:2: this update is of class IN",
		"prereq a.test":                  "f:1: expected nxdomain",
		"prereq nxdomain a. A":           "f:1: nxdomain takes only a name; for one type use nxrrset",
		"prereq yxrrset a.":              "f:1: yxrrset needs a type",
		"prereq nxrrset a. A 192.0.2.1":  "f:1: nxrrset takes no data",
	} {
		_, err := nsupdate.Parse("f", script)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(strings.ToLower(err.Error()), strings.ToLower(secret)) {
			t.Errorf("%q: got %v, want %s", script, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for line := range strings.Lines(everyForm) {
		f.Add("ttl 1\n" + line + "show\nsend\n")
	}
	f.Fuzz(func(t *testing.T, script string) {
		steps, _ := nsupdate.Parse("f", script)
		for _, step := range steps {
			if step.Action != nsupdate.Send {
				continue
			}
			step.Zone = step.NameInZone()
			msg, err := step.Message().Pack()
			if err != nil {
				t.Fatalf("line %d was accepted, but: %v", step.Line, err)
			}
			if got := wire.Count(msg, wire.Update); got != len(step.Changes) {
				t.Errorf("line %d: %d changes, want %d", step.Line, got, len(step.Changes))
			}
		}
	})
}
