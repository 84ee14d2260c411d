package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const queryUsage = `
Usage: sig0proxy query [@SERVER] NAME [TYPE] [CLASS] [+OPTION...] [FLAGS]

Sends a query as dig does, signed if there is a key, and says who signed the
reply. TYPE may be AXFR or IXFR=SERIAL. SERVER is HOST[:PORT], and may begin with
tcp://, tls://, https:// or quic://; the default is 127.0.0.1:5300.

Options, each also with "no" before it:
  +tcp +tls +https +quic +short +dnssec +recurse +adflag +cdflag +edns
  +all +comments +question +answer +authority +additional +stats
and +bufsize=N, +timeout=SECONDS.

With --validate it checks the answer with DNSSEC, and shows the chain of trust.

Exit codes: 0 NOERROR or NXDOMAIN, 1 local failure, 2 usage, 3 no reply,
4 no trusted reply or a bogus one, 5 another RCODE.

Examples:
  sig0proxy query www.example.test AAAA --trust gateway.key
  sig0proxy query @192.0.2.53 www.example.test --validate
  sig0proxy query @127.0.0.1 example.test AXFR -k transfer.key`

// A query is a command line in dig's style.
type query struct {
	clientFlags
	name                                 string
	qtype, class, bufsize                uint16
	serial                               uint32
	short, dnssec, recurse, ad, cd, edns bool
	parts                                client.Parts

	validate bool
	anchors  string
	stderr   io.Writer
}

func runQuery(ctx context.Context, std stdio, args []string) error {
	q, err := parseQuery(std, args)
	if err != nil {
		return err
	}
	c, err := q.client()
	if err != nil {
		return err
	}
	if err := checkProtection(c); err != nil {
		return err
	}
	request, err := q.message().Pack()
	if err != nil {
		return err
	}
	out := bufio.NewWriter(std.out)
	ask := q.exchange
	if q.isTransfer() {
		ask = q.transfer
	} else if q.validate {
		ask = q.validated
	}
	origin, err := ask(ctx, c, request, out)
	err = cmp.Or(withExitCode(err), out.Flush())
	if origin.Proof != "" && (q.short || q.parts&client.Stats == 0) {
		fmt.Fprintf(std.err, ";; SIGNATURE: %s\n", origin)
	}
	return err
}

func parseQuery(std stdio, args []string) (*query, error) {
	q := &query{recurse: true, ad: true, edns: true, bufsize: wire.OwnUDPSize, parts: client.All, stderr: std.err}
	fs := newFlagSet(std, "query", queryUsage)
	q.register(fs)
	fs.Func("name", "`NAME`, for one that looks like a type", q.setName)
	fs.Func("type", "record `TYPE` (default A)", q.setType)
	fs.Func("reverse", "ask for the PTR of an `ADDRESS`", q.setReverse)
	fs.BoolVar(&q.validate, "validate", false, "check the answer with DNSSEC, and show the chain of trust")
	fs.StringVar(&q.anchors, "anchors", "", "`FILE` of DS or DNSKEY records for --validate (default the root's)")
	addShort(fs, "q", "name")
	addShort(fs, "t", "type")
	addShort(fs, "x", "reverse")
	args, err := q.parse(fs, args)
	if err != nil {
		return nil, err
	}
	for _, arg := range args {
		if err := q.take(arg); err != nil {
			return nil, usageErrorf("%w", err)
		}
	}
	switch {
	case q.name == "":
		return nil, usageErrorf("it needs a NAME to ask for")
	case q.dnssec && !q.edns:
		return nil, usageErrorf("+dnssec needs EDNS; leave out +noedns")
	case q.anchors != "" && !q.validate:
		return nil, usageErrorf("--anchors needs --validate")
	case q.validate && (!q.edns || q.isTransfer() || cmp.Or(q.class, dns.ClassINET) != dns.ClassINET):
		return nil, usageErrorf("--validate is for an ordinary query of class IN, with EDNS")
	}
	return q, nil
}

func (q *query) isTransfer() bool { return q.qtype == dns.TypeAXFR || q.qtype == dns.TypeIXFR }

// take works out what an argument is, as dig does.
func (q *query) take(arg string) error {
	if option, ok := strings.CutPrefix(arg, "+"); ok {
		return q.setOption(strings.ToLower(option))
	}
	word, _, _ := strings.Cut(arg, "=")
	if _, ok := nsupdate.ParseType(word); ok && q.qtype == 0 {
		return q.setType(arg)
	}
	if class, ok := nsupdate.ParseClass(arg); ok && q.class == 0 {
		q.class = class
		return nil
	}
	return q.setName(arg)
}

func (q *query) setName(name string) error {
	if q.name != "" {
		return fmt.Errorf("%q is not a type or a class, and the name is already %s", name, q.name)
	}
	_, err := wire.ParseName(name)
	q.name = dns.Fqdn(name)
	return err
}

func (q *query) setType(text string) error {
	word, serial, hasSerial := strings.Cut(text, "=")
	qtype, ok := nsupdate.ParseType(word)
	if !ok || hasSerial && qtype != dns.TypeIXFR {
		return fmt.Errorf("%q is not a record type", text)
	}
	n, err := strconv.ParseUint(serial, 10, 32)
	if qtype == dns.TypeIXFR && err != nil {
		return errors.New("IXFR needs the serial that you have, as in IXFR=2026010100")
	}
	q.qtype, q.serial = qtype, uint32(n)
	return nil
}

func (q *query) setReverse(address string) error {
	name, err := dns.ReverseAddr(address)
	if err != nil {
		return fmt.Errorf("%q is not an IP address", address)
	}
	q.qtype = cmp.Or(q.qtype, dns.TypePTR)
	return q.setName(name)
}

var (
	optionTransports = map[string]client.Transport{"tcp": client.TCP, "vc": client.TCP, "tls": client.TLS, "https": client.HTTPS, "quic": client.QUIC}
	optionParts      = map[string]client.Parts{
		"all": client.All, "comments": client.Comments, "question": client.Question, "answer": client.Answer,
		"authority": client.Authority, "additional": client.Additional, "stats": client.Stats,
	}
)

func (q *query) setOption(option string) error {
	switch name, value, _ := strings.Cut(option, "="); name {
	case "time", "timeout":
		return q.setTimeout(value)
	case "bufsize":
		size, err := strconv.ParseUint(value, 10, 16)
		if q.bufsize = uint16(size); err != nil {
			return errors.New("+bufsize needs a size up to 65535, as in +bufsize=1232")
		}
		return nil
	}
	name, off := strings.CutPrefix(option, "no")
	toggle := map[string]*bool{
		"short": &q.short, "dnssec": &q.dnssec, "do": &q.dnssec, "rec": &q.recurse, "recurse": &q.recurse,
		"ad": &q.ad, "adflag": &q.ad, "cd": &q.cd, "cdflag": &q.cd, "edns": &q.edns,
	}[name]
	switch transport, part := optionTransports[name], optionParts[name]; {
	case toggle != nil:
		*toggle = !off
	case part != 0 && off:
		q.parts &^= part
	case part != 0:
		q.parts |= part
	case transport == client.UDP:
		return fmt.Errorf("there is no option +%s", option)
	case !off: // +tcp does not undo +tls.
		q.transport = max(q.transport, transport)
	case q.transport == transport:
		q.transport = client.UDP
	}
	return nil
}

func (q *query) message() *dns.Msg {
	class := cmp.Or(q.class, dns.ClassINET)
	m := &dns.Msg{
		MsgHdr:   dns.MsgHdr{Id: dns.Id(), RecursionDesired: q.recurse, AuthenticatedData: q.ad, CheckingDisabled: q.cd || q.validate},
		Question: []dns.Question{{Name: q.name, Qtype: cmp.Or(q.qtype, dns.TypeA), Qclass: class}},
	}
	if q.qtype == dns.TypeIXFR {
		m.Ns = []dns.RR{&dns.SOA{Hdr: dns.RR_Header{Name: q.name, Rrtype: dns.TypeSOA, Class: class}, Ns: ".", Mbox: ".", Serial: q.serial}}
	}
	if q.edns {
		m.SetEdns0(q.bufsize, q.dnssec || q.validate)
	}
	return m
}

func (q *query) exchange(ctx context.Context, c *client.Client, request []byte, out io.Writer) (client.Origin, error) {
	reply, err := c.Exchange(ctx, request)
	if err != nil {
		return client.Origin{}, err
	}
	q.print(out, reply)
	if reply.Msg.Rcode == dns.RcodeNameError {
		return reply.Origin, nil
	}
	return reply.Origin, reply.Err()
}

func (q *query) transfer(ctx context.Context, c *client.Client, request []byte, out io.Writer) (client.Origin, error) {
	var (
		last                    *client.Reply
		records, messages, size int
	)
	err := c.Transfer(ctx, request, func(reply *client.Reply) {
		q.printAnswers(out, reply)
		last, records, messages, size = reply, records+len(reply.Msg.Answer), messages+1, size+len(reply.Bytes)
	})
	if err != nil {
		fmt.Fprintln(out, "; Transfer failed.")
		return client.Origin{}, err
	}
	if !q.short && q.parts&client.Stats != 0 {
		fmt.Fprintf(out, ";; Query time: %d msec\n;; SERVER: %s\n;; XFR size: %d records (messages %d, bytes %d)\n;; SIGNATURE: %s\n",
			last.Elapsed.Milliseconds(), last.Server, records, messages, size, last.Origin)
	}
	return last.Origin, nil
}

func (q *query) print(out io.Writer, reply *client.Reply) {
	if q.short {
		q.printAnswers(out, reply)
	} else {
		reply.Print(out, q.parts)
	}
}

func (q *query) printAnswers(out io.Writer, reply *client.Reply) {
	for _, rr := range reply.Msg.Answer {
		if q.short {
			fmt.Fprintln(out, client.DataText(rr))
		} else if q.parts&client.Answer != 0 {
			fmt.Fprintln(out, client.RecordText(rr))
		}
	}
}
