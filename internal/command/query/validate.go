package query

import (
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
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/originalid"
)

// validated is exchange for --validate. It prints only what has been proven, or is
// provably unsigned, and then the chain as far as it is valid.
func (q *Query) validated(ctx context.Context, c *client.Client, request []byte) (_ client.Origin, err error) {
	anchors := dnssec.RootAnchors()
	if q.Anchors != "" {
		if anchors, err = keyfile.ReadAnchors(q.Anchors); err != nil {
			return client.Origin{}, err
		}
	}
	validator, err := dnssec.New(anchors, time.Now)
	if err != nil {
		return client.Origin{}, err
	}
	var chain []dnssec.Link
	resolver := dnssec.Resolver{Fetch: chainQueries(c).Fetch, Trace: func(l dnssec.Link) {
		if !slices.Contains(chain, l) {
			chain = append(chain, l)
		}
	}}
	question := dnssec.Question{Name: wire.MustName(q.name), Type: q.message().Question[0].Qtype}
	reply, parsed, err := askForProof(ctx, c, request)
	if err != nil {
		return client.Origin{}, err
	}
	qv := validator.ForQuery(resolver, question, dnssec.Options{Proofs: q.dnssec})
	verdict, err := qv.Validate(ctx, parsed)
	if err == nil {
		if err = q.printVerdict(reply, verdict); err != nil {
			return reply.Origin, err
		}
	}
	w := io.Writer(q.out)
	if q.short { // A script may be reading standard output.
		w = q.stderr
	}
	for _, l := range chain {
		fmt.Fprintf(w, ";; %-8s %s: %s\n", map[bool]string{true: "secure", false: "insecure"}[l.Secure], l.Question, l.Text)
	}
	return reply.Origin, conclude(w, verdict, qv.Anchored(), err)
}

func conclude(out io.Writer, verdict dnssec.ValidatedReply, anchored bool, err error) error {
	failure, judged := errors.AsType[*dnssec.Failure](err)
	switch {
	case judged:
		fmt.Fprintf(out, ";; BROKEN   %s\n", failure.Text)
		return exit.Errorf(exit.Untrusted, "%w", err)
	case err != nil:
		return err
	case verdict.Secure:
		fmt.Fprintln(out, ";; DNSSEC: secure")
	case anchored:
		fmt.Fprintln(out, ";; DNSSEC: insecure")
	default:
		fmt.Fprintln(out, ";; DNSSEC: insecure, under no trust anchor")
	}
	return nil
}

func (q *Query) printVerdict(reply *client.Reply, v dnssec.ValidatedReply) error {
	m := reply.Msg
	m.Rcode, m.AuthenticatedData, m.Answer, m.Ns = v.Rcode, v.Secure, nil, nil
	m.Extra = slices.DeleteFunc(m.Extra, func(rr dns.RR) bool { return rr.Header().Rrtype != dns.TypeOPT })
	for section, records := range map[*[]dns.RR][]wire.RR{&m.Answer: v.Answer, &m.Ns: v.Authority, &m.Extra: v.Additional} {
		for _, l := range records {
			rr, _, err := dns.UnpackRR(l.Append(nil), 0)
			if err != nil {
				return err
			}
			*section = append(*section, rr)
		}
	}
	q.print(reply)
	return nil
}

func chainQueries(c *client.Client) dnssec.QueryFunc {
	return func(ctx context.Context, name wire.Name, rrtype uint16) (*dnssec.Reply, error) {
		request := wire.NewQuery(name, rrtype, wire.FlagRD|wire.FlagCD, true)
		originalid.Randomize(request)
		_, parsed, err := askForProof(ctx, c, request)
		return parsed, err
	}
}

func askForProof(ctx context.Context, c *client.Client, request []byte) (*client.Reply, *dnssec.Reply, error) {
	reply, err := c.Exchange(ctx, request)
	if err != nil {
		return nil, nil, err
	}
	if !dnssec.Conclusive(reply.Msg.Rcode) {
		return nil, nil, reply.Err()
	}
	var m wire.Message
	if err := m.Scan(reply.Bytes, c.SIGZEROType); err != nil {
		return nil, nil, err
	}
	parsed, err := dnssec.ReadAnswer(&m)
	return reply, parsed, err
}
