package query

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/originalid"
)

const (
	// clockError is the proxy's default CLOCK_SKEW.
	clockError = 5 * time.Second
	// maxZoneSize bounds the zone that is kept until it is proven. Each record counts recordCost more.
	maxZoneSize, recordCost = 1 << 30, 256
)

// A simpleQuery is a query or a transfer that is proven with Simple Secure DNS.
type simpleQuery struct {
	*Query
	client *client.Client
	lookup *simple.Lookup
	// first is the first reply, which the printed answer is modelled on.
	first *client.Reply
	chain []string
}

// provenSimply is exchange for --simple-anchors. It prints only what has been proven, and then the
// chain as far as it holds.
func (q *Query) provenSimply(ctx context.Context, c *client.Client, _ []byte) (origin client.Origin, _ error) {
	anchors, err := simple.ReadAnchors(q.SimpleAnchors)
	if err != nil {
		return origin, err
	}
	name, qtype := wire.MustName(q.name), cmp.Or(q.qtype, dns.TypeA)
	if !anchors.Covers(name, qtype) {
		return origin, exit.Errorf(exit.Untrusted, "%s %s is under no anchor in %s", name, simple.TypeName(qtype), q.SimpleAnchors)
	}
	s := &simpleQuery{Query: q, client: c}
	s.lookup = simple.NewResolver(anchors, clockError, time.Now).Begin(simple.Source{Fetch: s.fetch, Trace: s.trace})
	if q.wantsSXFR {
		err = s.zone(ctx, name)
	} else {
		err = s.answer(ctx, name, qtype)
	}
	if s.first != nil {
		origin = s.first.Origin
	}
	w := io.Writer(q.out)
	if q.short { // A script may be reading standard output.
		w = q.stderr
	}
	for _, link := range s.chain {
		fmt.Fprintf(w, ";; proven   %s\n", link)
	}
	if failure, ok := errors.AsType[*simple.Failure](err); ok {
		fmt.Fprintf(w, ";; BROKEN   %s\n", failure)
		return origin, exit.Errorf(exit.Untrusted, "%w", err)
	}
	if err == nil {
		fmt.Fprintln(w, ";; Simple Secure DNS: proven")
	}
	return origin, err
}

func (s *simpleQuery) trace(link string) {
	if !slices.Contains(s.chain, link) {
		s.chain = append(s.chain, link)
	}
}

func (s *simpleQuery) fetch(ctx context.Context, q simple.Question, judge func([]wire.RR) error) error {
	request := wire.NewQuery(q.Name, q.Type, wire.FlagRD|wire.FlagCD, false)
	originalid.Randomize(request)
	reply, err := s.client.Exchange(ctx, request)
	if err != nil {
		return err
	}
	s.first = cmp.Or(s.first, reply)
	var m wire.Message
	if err := m.Scan(reply.Bytes, s.client.SIGZEROType); err != nil {
		return err
	}
	records, _, err := simple.Records(&m)
	if err != nil {
		return cmp.Or(reply.Err(), err)
	}
	return judge(records)
}

// answer follows aliases for as long as they stay under an anchor.
func (s *simpleQuery) answer(ctx context.Context, name wire.Name, qtype uint16) (err error) {
	var answer []wire.RR
	step := simple.Step{Next: name}
	for aliases := 0; s.lookup.Covers(step.Next, qtype); aliases++ {
		if aliases > simple.MaxAliases {
			return simple.TooCostly.Errorf("%s leads through more than %d aliases", name, simple.MaxAliases)
		}
		if step, err = s.lookup.Step(ctx, step.Next, qtype); err != nil {
			return err
		}
		answer = append(answer, step.Answer...)
	}
	if step.Next != "" {
		s.trace(fmt.Sprintf("the alias leads to %s, which is under no anchor and is left out", step.Next))
	}
	m := s.first.Msg
	m.Question, m.Rcode, m.AuthenticatedData = s.message().Question, step.Rcode, false
	m.Extra = slices.DeleteFunc(m.Extra, func(rr dns.RR) bool { return rr.Header().Rrtype != dns.TypeOPT })
	if m.Answer, err = unpackAll(answer); err != nil {
		return err
	}
	if m.Ns, err = unpackAll(step.Authority); err != nil {
		return err
	}
	s.print(s.first)
	return nil
}

func unpackAll(records []wire.RR) (all []dns.RR, _ error) {
	for _, r := range records {
		rr, _, err := dns.UnpackRR(r.Append(nil), 0)
		if err != nil {
			return nil, err
		}
		all = append(all, rr)
	}
	return all, nil
}

// zone transfers a zone, and prints it only once it matches its SXFR.
func (s *simpleQuery) zone(ctx context.Context, name wire.Name) error {
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	request := wire.NewQuery(name, dns.TypeAXFR, 0, false)
	originalid.Randomize(request)
	var (
		records []wire.RR
		size    int
	)
	err := s.client.Transfer(ctx, request, func(reply *client.Reply) {
		s.first = cmp.Or(s.first, reply)
		var m wire.Message
		_ = m.Scan(reply.Bytes, s.client.SIGZEROType) // The client has scanned it before.
		more, err := m.RRs(wire.Answer)
		for _, r := range more {
			size += recordCost + len(r.Owner) + len(r.Data)
		}
		if size > maxZoneSize {
			err = fmt.Errorf("the zone takes more than %d MiB", maxZoneSize>>20)
		}
		if err != nil {
			giveUp(err)
			return
		}
		records = append(records, more...)
	})
	if err = cmp.Or(context.Cause(ctx), err); err == nil {
		err = s.lookup.Transfer(ctx, name, records)
	}
	if err != nil {
		fmt.Fprintln(s.out, "; Transfer failed.")
		return err
	}
	for some := range slices.Chunk(records, 1024) {
		all, err := unpackAll(some)
		if err != nil {
			return err
		}
		s.printAnswers(&client.Reply{Msg: &dns.Msg{Answer: all}})
	}
	return nil
}
