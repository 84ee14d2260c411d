package query

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// SetArguments takes the arguments that are not flags, and checks that all fit together.
func (q *Query) SetArguments(args []string) error {
	for _, arg := range args {
		if err := q.take(arg); err != nil {
			return exit.Usagef("%w", err)
		}
	}
	switch {
	case q.name == "":
		return exit.Usagef("it needs a NAME to ask for")
	case q.dnssec && !q.edns:
		return exit.Usagef("+dnssec needs EDNS; leave out +noedns")
	case q.Anchors != "" && !q.Validate:
		return exit.Usagef("--anchors needs --validate")
	case q.wantsSXFR && q.SimpleAnchors == "":
		return exit.Usagef("SXFR needs --simple-anchors")
	case q.SimpleAnchors != "" && (q.Anchors != "" || q.isTransfer() || cmp.Or(q.class, dns.ClassINET) != dns.ClassINET):
		return exit.Usagef("--simple-anchors is for an ordinary query or SXFR, of class IN, without --anchors")
	case q.Validate && (!q.edns || q.isTransfer() || cmp.Or(q.class, dns.ClassINET) != dns.ClassINET):
		return exit.Usagef("--validate is for an ordinary query of class IN, with EDNS")
	}
	return nil
}

// take works out what an argument is, as dig does.
func (q *Query) take(arg string) error {
	if option, ok := strings.CutPrefix(arg, "+"); ok {
		return q.setOption(strings.ToLower(option))
	}
	word, _, _ := strings.Cut(arg, "=")
	if _, ok := nsupdate.ParseType(word); (ok || strings.EqualFold(word, "SXFR")) && q.qtype == 0 {
		return q.SetType(arg)
	}
	if class, ok := nsupdate.ParseClass(arg); ok && q.class == 0 {
		q.class = class
		return nil
	}
	return q.SetName(arg)
}

// SetName sets the name to ask for, once.
func (q *Query) SetName(name string) error {
	if q.name != "" {
		return fmt.Errorf("%q is not a type or a class, and the name is already %s", name, q.name)
	}
	_, err := wire.ParseName(name)
	q.name = dns.Fqdn(name)
	return err
}

// SetType takes a record type, IXFR=SERIAL or SXFR.
func (q *Query) SetType(text string) error {
	if q.wantsSXFR = strings.EqualFold(text, "SXFR"); q.wantsSXFR {
		q.qtype = simple.TypeSXFR
		return nil
	}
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

// SetReverse asks for the PTR record of an address.
func (q *Query) SetReverse(address string) error {
	name, err := dns.ReverseAddr(address)
	if err != nil {
		return fmt.Errorf("%q is not an IP address", address)
	}
	q.qtype = cmp.Or(q.qtype, dns.TypePTR)
	return q.SetName(name)
}

var (
	optionTransports = map[string]client.Transport{"tcp": client.TCP, "vc": client.TCP, "tls": client.TLS, "https": client.HTTPS, "quic": client.QUIC}
	optionParts      = map[string]client.Parts{
		"all": client.All, "comments": client.Comments, "question": client.Question, "answer": client.Answer,
		"authority": client.Authority, "additional": client.Additional, "stats": client.Stats,
	}
)

func (q *Query) setOption(option string) error {
	switch name, value, _ := strings.Cut(option, "="); name {
	case "time", "timeout":
		return q.SetTimeout(value)
	case "bufsize":
		size, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return errors.New("+bufsize needs a size up to 65535, as in +bufsize=1232")
		}
		q.bufsize = uint16(size)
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
		q.Transport = max(q.Transport, transport)
	case q.Transport == transport:
		q.Transport = client.UDP
	}
	return nil
}
