// Package query sends one query or transfer, and prints the reply as dig does.
package query

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Query is a command line in dig's style.
type Query struct {
	client.Options
	// Validate checks the answer with DNSSEC, from the Anchors in a file or else the root's.
	Validate bool
	Anchors  string
	// OwnerSigned has Validate check the signatures of owners in these domains instead. It trusts the
	// KEYs in the files of OwnerKeys, and those that Anchors prove.
	OwnerSigned []wire.Name
	OwnerKeys   []string
	// SimpleAnchors is a file. With it, Simple Secure DNS takes the place of DNSSEC.
	SimpleAnchors string

	name                                 string
	qtype, class, bufsize                uint16
	serial                               uint32
	short, dnssec, recurse, ad, cd, edns bool
	wantsSXFR                            bool
	parts                                client.Parts

	out    *bufio.Writer
	stderr io.Writer
}

// New returns a query with dig's defaults.
func New(stdout, stderr io.Writer) *Query {
	return &Query{recurse: true, ad: true, edns: true, bufsize: wire.OwnUDPSize, parts: client.All, out: bufio.NewWriter(stdout), stderr: stderr}
}

// Run sends the query, and says who signed the reply.
func (q *Query) Run(ctx context.Context) error {
	c, err := q.NewClient()
	if err != nil {
		return err
	}
	if err := c.CheckOptions(); err != nil {
		return err
	}
	if err := q.checkOwnerFlags(); err != nil {
		return err
	}
	request, err := q.message().Pack()
	if err != nil {
		return err
	}
	ask := q.exchange
	switch {
	case q.SimpleAnchors != "":
		ask = q.provenSimply
	case q.isTransfer():
		ask = q.transfer
	case len(q.OwnerSigned) > 0:
		ask = q.ownerSigned
	case q.Validate:
		ask = q.validated
	}
	origin, err := ask(ctx, c, request)
	err = cmp.Or(err, q.out.Flush())
	if origin.Proof != "" && (q.short || q.parts&client.Stats == 0) {
		fmt.Fprintf(q.stderr, ";; SIGNATURE: %s\n", origin)
	}
	return err
}

func (q *Query) isTransfer() bool { return q.qtype == dns.TypeAXFR || q.qtype == dns.TypeIXFR }

func (q *Query) message() *dns.Msg {
	class := cmp.Or(q.class, dns.ClassINET)
	m := &dns.Msg{
		MsgHdr:   dns.MsgHdr{Id: dns.Id(), RecursionDesired: q.recurse, AuthenticatedData: q.ad, CheckingDisabled: q.cd || q.Validate},
		Question: []dns.Question{{Name: q.name, Qtype: cmp.Or(q.qtype, dns.TypeA), Qclass: class}},
	}
	if q.qtype == dns.TypeIXFR {
		m.Ns = []dns.RR{&dns.SOA{Hdr: dns.RR_Header{Name: q.name, Rrtype: dns.TypeSOA, Class: class}, Ns: ".", Mbox: ".", Serial: q.serial}}
	}
	if q.edns {
		m.SetEdns0(q.bufsize, q.dnssec || q.Validate)
	}
	return m
}

func (q *Query) exchange(ctx context.Context, c *client.Client, request []byte) (client.Origin, error) {
	reply, err := c.Exchange(ctx, request)
	if err != nil {
		return client.Origin{}, err
	}
	q.print(reply)
	if reply.Msg.Rcode == dns.RcodeNameError {
		return reply.Origin, nil
	}
	return reply.Origin, reply.Err()
}

func (q *Query) transfer(ctx context.Context, c *client.Client, request []byte) (client.Origin, error) {
	var (
		last                    *client.Reply
		records, messages, size int
	)
	err := c.Transfer(ctx, request, func(reply *client.Reply) {
		q.printAnswers(reply)
		last, records, messages, size = reply, records+len(reply.Msg.Answer), messages+1, size+len(reply.Bytes)
	})
	if err != nil {
		fmt.Fprintln(q.out, "; Transfer failed.")
		return client.Origin{}, err
	}
	if !q.short && q.parts&client.Stats != 0 {
		fmt.Fprintf(q.out, ";; Query time: %d msec\n;; SERVER: %s\n;; XFR size: %d records (messages %d, bytes %d)\n;; SIGNATURE: %s\n",
			last.Elapsed.Milliseconds(), last.Server, records, messages, size, last.Origin)
	}
	return last.Origin, nil
}

func (q *Query) print(reply *client.Reply) {
	if q.short {
		q.printAnswers(reply)
	} else {
		reply.Print(q.out, q.parts)
	}
}

func (q *Query) printAnswers(reply *client.Reply) {
	for _, rr := range reply.Msg.Answer {
		if q.short {
			fmt.Fprintln(q.out, rdata.Text(rr))
		} else if q.parts&client.Answer != 0 {
			fmt.Fprintln(q.out, client.RecordText(rr))
		}
	}
}
