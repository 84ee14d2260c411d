package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// An explainer judges a script's updates as the proxy would, but offline.
type explainer struct {
	enabled    bool
	policyFile string
	signers    []policy.Signer
	keyFiles   []string
	from       netip.Addr

	rules *policy.Policy
}

func (e *explainer) register(fs *flag.FlagSet) {
	fs.BoolVar(&e.enabled, "explain", false, "send nothing; say what --policy makes of each record")
	fs.StringVar(&e.policyFile, "policy", "", "policy `FILE` for --explain")
	fs.Func("signer", "explain as if `NAME` had signed; may be repeated", func(s string) error {
		name, err := wire.ParseName(s)
		e.signers = append(e.signers, policy.Signer{Name: name})
		return err
	})
	fs.Func("signer-key", "explain as if the KEY in `FILE` had signed, as keyscope rules need; may be repeated", func(s string) error {
		e.keyFiles = append(e.keyFiles, s)
		return nil
	})
	fs.Func("from", "explain as if it came from `ADDRESS`, over UDP unless --tcp is given", func(s string) error {
		from, err := netip.ParseAddr(s)
		if e.from = from.Unmap(); err != nil {
			return errors.New("expected an IP address, without a port or a prefix length")
		}
		return nil
	})
}

func (e *explainer) checkUsage() error {
	switch {
	case e.enabled && e.policyFile == "":
		return exit.Usagef("--explain needs --policy FILE")
	case !e.enabled && (e.policyFile != "" || e.from.IsValid() || len(e.signers)+len(e.keyFiles) > 0):
		return exit.Usagef("--policy, --signer, --signer-key and --from need --explain; without it the update would be sent")
	}
	return nil
}

func (e *explainer) readFiles() error {
	for _, file := range e.keyFiles {
		keys, err := keyfile.ReadPublicKeys(file)
		if err != nil {
			return err
		}
		if len(keys) != 1 {
			return textfile.Errorf(file, 0, "--signer-key needs one KEY, and there are %d here", len(keys))
		}
		e.signers = append(e.signers, keySigner(keys[0]))
	}
	text, err := textfile.Read(e.policyFile)
	if err == nil {
		e.rules, err = policy.Parse(e.policyFile, text)
	}
	return err
}

func keySigner(key *sigzero.PublicKey) policy.Signer {
	return policy.Signer{Name: wire.MustName(key.Name()), Key: key}
}

func (e *explainer) run(ctx context.Context, u *nsupdate.Session) error {
	if err := e.readFiles(); err != nil {
		return err
	}
	for _, warning := range e.rules.Warnings() {
		fmt.Fprintln(u.Err, "warning:", printable.ASCII(warning))
	}
	var codes []exit.Status
	for _, step := range u.Steps {
		if step.Action != nsupdate.Send {
			continue
		}
		if step.Zone == "" {
			return textfile.Errorf(u.File, step.Line, `--explain cannot ask a server for the zone; add a "zone" line or --zone`)
		}
		request, err := e.request(u.ClientFor(step), step)
		if err != nil {
			return err
		}
		upstream := bareZone{name: step.Zone}
		decide, pending := e.deciderFor(request, u.Out)
		decision, err := decide(ctx, upstream.ask)
		if err != nil {
			return err
		}
		certain, _ := decide(ctx, nil) // It fails just where the upstream was asked.
		printChanges(u.Out, u.File, step, decision.Changes, certain.Changes)
		verdict, code := e.verdict(decision, step.Zone)
		if decision.Verdict == policy.Granted {
			upstream.asked = slices.Concat(upstream.asked, pending, writersAtStake(decision))
		}
		if len(upstream.asked) > 0 {
			verdict, code = fmt.Sprintf("UNDECIDED: it hangs on the upstream's word about %s\n    in a zone with only its SOA and NS: %s",
				strings.Join(upstream.asked, ", "), verdict), exit.Undecided
		}
		fmt.Fprintf(u.Out, "%s:%d: update of %s: %s\n", u.File, step.Line, step.Zone, verdict)
		codes = append(codes, code)
	}
	switch {
	case len(codes) == 0:
		return textfile.Errorf(u.File, 0, "there is no update to explain")
	case slices.Contains(codes, exit.Refused):
		return exit.Errorf(exit.Refused, "the proxy would refuse an update")
	case slices.Contains(codes, exit.Undecided):
		return exit.Errorf(exit.Undecided, "the verdict depends on what the zone holds")
	}
	return nil
}

// request returns the update as the proxy would see it once verified.
func (e *explainer) request(c *client.Client, step nsupdate.Step) (policy.Request, error) {
	r := policy.Request{Message: new(wire.Message), Signers: slices.Clone(e.signers), Source: e.from}
	for _, key := range c.Keys {
		r.Signers = append(r.Signers, keySigner(key.Public()))
	}
	if c.TSIG != nil {
		r.Signers = append(r.Signers, policy.Signer{Name: c.TSIG.Name()})
	}
	if len(r.Signers) == 0 && !e.from.IsValid() {
		return r, exit.Usagef("--explain needs a sender: --signer, --signer-key, --key or --from")
	}
	msg, err := step.Message().Pack()
	if err != nil {
		return r, err
	}
	r.Stream = c.Server.Transport != client.UDP || len(msg) > wire.MinUDPSize
	if err := r.Message.Scan(msg, c.SIGZEROType); err != nil {
		return r, err
	}
	return r, r.Message.CheckData()
}

func printChanges(out io.Writer, file string, step nsupdate.Step, changes, certain []policy.Change) {
	for i, c := range changes {
		fmt.Fprintf(out, "%s:%d: %s: %s", file, step.Changes[i].Line, c, c.Why)
		if c.Why != certain[i].Why {
			fmt.Fprint(out, ", if the upstream agrees")
		}
		if c.Signer != "" {
			fmt.Fprintf(out, " (signer %s)", c.Signer)
		}
		if c.Rule != nil {
			fmt.Fprintf(out, "\n    %s", c.Rule)
		}
		if c.Narrowed {
			fmt.Fprintf(out, "\n    sent as deletions of %s, on condition that the name holds no other type", typeList(c.Only))
		} else if len(c.Absent) > 0 {
			fmt.Fprintf(out, "\n    sent on condition that the name holds no %s", typeList(c.Absent))
		}
		fmt.Fprintln(out)
	}
}

func typeList(types []uint16) string {
	names := make([]string, len(types))
	for i, rrtype := range types {
		names[i] = rdata.TypeName(rrtype)
	}
	return cmp.Or(strings.Join(names, ", "), "nothing")
}

func (e *explainer) verdict(d policy.Decision, zone wire.Name) (text string, code exit.Status) {
	var pass *policy.Rule
	if e.from.IsValid() {
		pass = e.rules.Pass(e.from, zone)
	}
	switch {
	case d.Verdict == policy.Granted:
		return "GRANTED", 0
	case pass != nil:
		return fmt.Sprintf("PASSED on untouched, for the upstream to judge\n    %s", pass), 0
	case d.Verdict == policy.NotZone:
		return "NOTZONE: " + d.Why, exit.Refused
	case d.Verdict == policy.Malformed:
		return "FORMERR: " + d.Why, exit.Refused
	}
	return "REFUSED: " + d.Why, exit.Refused
}

// A bareZone stands in for the upstream, so that the rule which would decide can
// be named. It holds only an SOA and an NS, and notes what it is asked.
type bareZone struct {
	name  wire.Name
	asked []string
}

func (z *bareZone) ask(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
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
