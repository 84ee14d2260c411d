// Package explain says what the proxy would do with the updates of a script, and sends nothing.
// The decisions are those of [permit] and [names]. This package only prints them.
package explain

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Options are the flags of --explain.
type Options struct {
	PolicyFile string
	// Signers, and the KEYs in KeyFiles, are assumed to have signed each update.
	Signers  []wire.Name
	KeyFiles []string
	From     netip.Addr
	// Identity is an issuer's template, or the zero value.
	Identity token.Template
}

type explainer struct {
	*nsupdate.Session
	from     netip.Addr
	signers  []policy.Signer
	rules    *policy.Policy
	identity token.Template
}

// Run explains each update of a script that has been loaded.
func Run(ctx context.Context, s *nsupdate.Session, o Options) error {
	e := explainer{Session: s, from: o.From, identity: o.Identity}
	if err := e.readFiles(o); err != nil {
		return err
	}
	for _, warning := range e.rules.Warnings() {
		fmt.Fprintln(s.Err, "warning:", printable.ASCII(warning))
	}
	seen := map[exit.Status]bool{}
	for _, step := range s.Steps {
		if step.Action != nsupdate.Send {
			continue
		}
		h, err := e.hypothesis(step)
		if err != nil {
			return err
		}
		seen[e.explain(ctx, step, h)] = true
	}
	switch {
	case len(seen) == 0:
		return textfile.Errorf(s.File, 0, "there is no update to explain")
	case seen[exit.Refused]:
		return exit.Errorf(exit.Refused, "the proxy would refuse an update")
	case seen[exit.Undecided]:
		return exit.Errorf(exit.Undecided, "the verdict depends on what the zone holds")
	}
	return nil
}

func (e *explainer) readFiles(o Options) (err error) {
	for _, name := range o.Signers {
		signer, err := e.namedSigner(name)
		if err != nil {
			return err
		}
		e.signers = append(e.signers, signer)
	}
	for _, file := range o.KeyFiles {
		keys, err := keyfile.ReadPublicKeys(file)
		if err != nil {
			return err
		}
		if len(keys) != 1 {
			return textfile.Errorf(file, 0, "--signer-key needs one KEY, and there are %d here", len(keys))
		}
		e.signers = append(e.signers, keySigner(keys[0]))
	}
	e.rules, err = config.ReadPolicy(o.PolicyFile, e.issuerDomains()...)
	return err
}

func keySigner(key *sigzero.PublicKey) policy.Signer {
	return policy.Signer{Name: wire.MustName(key.Name()), Key: key}
}

// hypothesis returns the update as the proxy would see it after verification.
func (e *explainer) hypothesis(step nsupdate.Step) (h permit.Hypothesis, _ error) {
	if step.Zone == "" {
		return h, textfile.Errorf(e.File, step.Line, `--explain cannot ask a server for the zone; add a "zone" line or --zone`)
	}
	c := e.ClientFor(step)
	h.Message, h.Signers, h.Source, h.SIGZEROType = new(wire.Message), slices.Clone(e.signers), e.from, c.SIGZEROType
	own, err := e.signersOf(c)
	if err != nil {
		return h, err
	}
	h.Signers = append(h.Signers, own...)
	for _, s := range h.Signers {
		h.SIGZeros = append(h.SIGZeros, sigzero.Signature{Signer: s.Name.String()})
	}
	if c.TSIG != nil {
		h.Signers, h.SIGZeros = append(h.Signers, policy.Signer{Name: c.TSIG.Name()}), nil
	}
	if err := e.checkSigners(h.Signers); err != nil {
		return h, err
	}
	if len(h.Signers) == 0 && !e.from.IsValid() {
		return h, exit.Usagef("--explain needs a sender: --signer, --signer-key, --key, --token-file or --from")
	}
	msg, err := step.Message().Pack()
	if err != nil {
		return h, err
	}
	h.Stream = c.Server.Transport != client.UDP || len(msg) > wire.MinUDPSize
	if err := h.Message.Scan(msg, c.SIGZEROType); err != nil {
		return h, err
	}
	return h, h.Message.CheckData()
}

// explain prints the verdict on one update, and on each of its records.
func (e *explainer) explain(ctx context.Context, step nsupdate.Step, h permit.Hypothesis) exit.Status {
	upstream := emptyZone{name: step.Zone}
	x := permit.Explain(ctx, h, e.rules, upstream.ask)
	if x.Refusal == nil && x.Enrolment != nil {
		if objection := names.Objection(e.rules, x.Enrolment, x.Changes); objection != nil {
			x.Refusal = refusal.Denied.Because(objection)
		}
	}
	e.printEnrolment(x, h.Signers)
	e.printChanges(step, x)

	verdict, status, questions := "GRANTED", exit.Success, upstream.asked
	switch reason, _ := refusal.Of(x.Refusal); {
	case reason == refusal.None:
		questions = append(questions, ownershipQuestions(x)...)
	case x.Pass != nil:
		verdict = fmt.Sprintf("PASSED on unchanged; the upstream decides\n    %s", x.Pass)
	default:
		rcode := wire.Rcode(reason.Reply(nil, h.Message, true))
		verdict, status = fmt.Sprintf("%s: %v", wire.RcodeName(rcode), x.Refusal), exit.Refused
	}
	if len(questions) > 0 {
		verdict, status = fmt.Sprintf("UNDECIDED: the proxy must first find out: %s\n    if the zone had only its SOA and NS: %s",
			strings.Join(questions, ", "), verdict), exit.Undecided
	}
	fmt.Fprintf(e.Out, "%s:%d: update of %s: %s\n", e.File, step.Line, step.Zone, verdict)
	return status
}

// ownershipQuestions returns what a granted update still depends on. Only the zone and the
// ledger can answer those.
func ownershipQuestions(x permit.Explanation) (questions []string) {
	if x.Enrolment != nil {
		questions = append(questions, fmt.Sprintf("who owns %s", x.Enrolment.Name))
	}
	for _, c := range x.Changes {
		if !c.Rule.Owning() {
			continue
		}
		if strong, unique := policy.Ownership(c.Key); !strong || unique {
			questions = append(questions, fmt.Sprintf("who wrote %s", c.Name))
		}
	}
	return slices.Compact(questions)
}

func (e *explainer) printEnrolment(x permit.Explanation, signers []policy.Signer) {
	if x.Enrolment != nil {
		fmt.Fprintf(e.Out, "this update takes or changes the name %s, unless its key is pinned\n    %s\n", x.Enrolment.Name, x.Enrolment.Rule)
		return
	}
	if x.NearMiss != nil {
		fmt.Fprintf(e.Out, "not an SRP update: %v\n", x.NearMiss)
	}
	for _, s := range signers {
		if s.Domain != "" {
			fmt.Fprintf(e.Out, "%s is a token's name, so only grants to identities within %s apply\n", s.Name, s.Domain)
		} else if e.rules.InEnrolmentDomain(s.Name) {
			fmt.Fprintf(e.Out, "%s matches a wildcard identity only if its key is pinned, because anyone can take a name there\n", s.Name)
		}
	}
}

func (e *explainer) printChanges(step nsupdate.Step, x permit.Explanation) {
	for i, c := range x.Changes {
		fmt.Fprintf(e.Out, "%s:%d: %s: %s", e.File, step.Changes[i].Line, c, c.Why)
		if c.Why != x.Offline[i].Why {
			fmt.Fprint(e.Out, ", depending on the zone's records")
		}
		if c.Signer != "" {
			fmt.Fprintf(e.Out, " (signer %s)", c.Signer)
		}
		if c.Rule != nil {
			fmt.Fprintf(e.Out, "\n    %s", c.Rule)
		}
		if c.Narrowed {
			fmt.Fprintf(e.Out, "\n    sent as deletions of %s, on condition that the name has no other type", typeList(c.Only))
		} else if len(c.Absent) > 0 {
			fmt.Fprintf(e.Out, "\n    sent on condition that the name has no %s", typeList(c.Absent))
		}
		fmt.Fprintln(e.Out)
	}
}

func typeList(types []uint16) string {
	names := make([]string, len(types))
	for i, rrtype := range types {
		names[i] = rdata.TypeName(rrtype)
	}
	return cmp.Or(strings.Join(names, ", "), "nothing")
}

// An emptyZone stands in for the upstream, so that the rule which would decide can
// be named. It has only an SOA and an NS, and notes what it is asked.
type emptyZone struct {
	name  wire.Name
	asked []string
}

func (z *emptyZone) ask(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
	z.asked = append(z.asked, fmt.Sprintf("%s %s", name, dns.Type(qtype)))
	header := func(rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: z.name.String(), Rrtype: rrtype, Class: dns.ClassINET}
	}
	reply := new(dns.Msg).SetQuestion(name.String(), qtype)
	reply.Response, reply.Authoritative = true, true
	switch soa := (&dns.SOA{Hdr: header(dns.TypeSOA), Ns: ".", Mbox: "."}); {
	case name == z.name && qtype == dns.TypeSOA:
		reply.Answer = []dns.RR{soa}
	case name == z.name && qtype == dns.TypeNS:
		reply.Answer = []dns.RR{&dns.NS{Hdr: header(dns.TypeNS), Ns: "."}}
	default:
		reply.Ns = []dns.RR{soa}
	}
	msg, err := reply.Pack()
	if err != nil {
		return nil, err
	}
	m := new(wire.Message)
	return m, m.Scan(msg, sigzero.DefaultType)
}
