// Package nsupdate reads and runs scripts in the language of BIND's nsupdate. A script is
// read whole first, so that a mistake on its last line sends nothing.
package nsupdate

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
)

// An Action is what a script asks for.
type Action uint8

// The actions.
const (
	Send   Action = iota // send the update
	Show                 // print the update so far
	Answer               // print the last reply
)

// A Step is an action, with the update as it stands on that line.
type Step struct {
	Action Action
	Line   int
	Update
}

// An Update is one message and where it goes.
type Update struct {
	// Server, Zone and Key are zero unless the script has set them.
	Server client.Server
	Zone   wire.Name
	Key    *tsig.Key

	// Lease is nil unless the script has asked for one.
	Lease *srp.Lease

	Class                  uint16
	Prerequisites, Changes []Record
}

// A Record is a prerequisite or a change, encoded as RFC 2136 says.
type Record struct {
	dns.RR
	Line int
}

// NameInZone returns a name in the zone that the update is for. A DS belongs to the
// zone above its name.
func (u Update) NameInZone() wire.Name {
	first := slices.Concat(u.Changes, u.Prerequisites)[0].Header()
	name := wire.MustName(first.Name)
	if first.Rrtype == dns.TypeDS && name != wire.Root {
		return name.Parent()
	}
	return name
}

// Message returns the update with a new ID. It has EDNS, so that a refusal can
// come with its reason.
func (u Update) Message() *dns.Msg {
	m := &dns.Msg{MsgHdr: dns.MsgHdr{Id: dns.Id(), Opcode: dns.OpcodeUpdate}, Compress: true}
	if u.Zone != "" {
		m.Question = []dns.Question{{Name: u.Zone.String(), Qtype: dns.TypeSOA, Qclass: u.Class}}
	}
	for _, r := range u.Prerequisites {
		m.Answer = append(m.Answer, r.RR)
	}
	for _, r := range u.Changes {
		m.Ns = append(m.Ns, r.RR)
	}
	m.SetEdns0(wire.OwnUDPSize, false)
	if u.Lease != nil {
		m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: srp.OptionLease, Data: u.Lease.Value()}}
	}
	return m
}

// Parse reads a script, which errors call file.
func Parse(file, text string) ([]Step, error) {
	p := parser{update: Update{Class: dns.ClassINET}}
	for line := range strings.Lines(text) {
		p.line++
		w := words(strings.TrimSpace(line))
		if w == "" {
			p.send()
			continue
		}
		command := strings.ToLower(w.next())
		if command == "quit" {
			return p.steps, nil
		}
		if err := p.run(command, &w); err != nil {
			return nil, &textfile.Error{File: file, Line: p.line, Err: err}
		}
	}
	// nsupdate drops such an update without a message.
	if unsent := slices.Concat(p.update.Prerequisites, p.update.Changes); len(unsent) > 0 {
		return nil, textfile.Errorf(file, unsent[0].Line, `this update is never sent; end it with a "send" line`)
	}
	return p.steps, nil
}

type parser struct {
	steps  []Step
	line   int
	update Update
	ttl    *uint32
}

func (p *parser) step(action Action) { p.steps = append(p.steps, Step{action, p.line, p.update}) }

func (p *parser) send() {
	if len(p.update.Prerequisites)+len(p.update.Changes) > 0 {
		p.step(Send)
		p.update.Prerequisites, p.update.Changes, p.update.Lease = nil, nil, nil
	}
}

// plainWord matches what an error may quote: a word that is too short and plain to be a secret.
var plainWord = regexp.MustCompile(`^[a-z-]{1,12}$`)

func (p *parser) run(command string, w *words) (err error) {
	switch command {
	case "": // A comment.
	case "send":
		p.send()
	case "show":
		p.step(Show)
	case "answer":
		p.step(Answer)
	case "server":
		err = p.server(w)
	case "zone":
		err = p.zone(w)
	case "class":
		err = p.class(w)
	case "ttl":
		err = p.defaultTTL(w)
	case "lease":
		err = p.lease(w)
	case "key":
		err = p.key(w)
	case "update":
		err = p.change(strings.ToLower(w.next()), w)
	case "add", "del", "delete":
		err = p.change(command, w)
	case "prereq":
		err = p.prerequisite(strings.ToLower(w.next()), w)
	case "nxdomain", "yxdomain", "nxrrset", "yxrrset":
		err = p.prerequisite(command, w)
	case "debug", "check-names": // Ignoring these does no harm.
		return nil
	default:
		const known = "the commands are server, zone, class, ttl, lease, key, prereq, update, add, delete, show, send, answer and quit"
		if plainWord.MatchString(command) {
			return fmt.Errorf("%q is not supported; %s", command, known)
		}
		return errors.New("not a command; " + known)
	}
	if err == nil && w.next() != "" {
		return fmt.Errorf("too many words for %q", command)
	}
	return err
}

func (p *parser) lease(w *words) error {
	first, second := w.next(), w.next()
	records, err := strconv.ParseUint(first, 10, 32)
	key, keyErr := strconv.ParseUint(cmp.Or(second, first), 10, 32)
	if err != nil || keyErr != nil {
		return errors.New(`expected "lease SECONDS [KEY-SECONDS]"`)
	}
	p.update.Lease = &srp.Lease{Records: uint32(records), Key: uint32(key), Short: second == ""}
	return nil
}

func (p *parser) server(w *words) (err error) {
	host := w.next()
	if host == "" {
		return errors.New(`expected "server HOST [PORT]"`)
	}
	if p.update.Server, err = client.ParseServer(host); err != nil {
		return err
	}
	if port := w.next(); port != "" {
		p.update.Server.Port, err = client.ParsePort(port)
	}
	return err
}

func (p *parser) zone(w *words) error {
	name, err := w.name()
	if err == nil {
		p.update.Zone = wire.MustName(name)
	}
	return err
}

func (p *parser) class(w *words) error {
	class, ok := ParseClass(w.next())
	if !ok {
		return errors.New(`expected "class IN", CH or HS`)
	}
	return p.setClass(class)
}

func (p *parser) setClass(class uint16) error {
	if class != p.update.Class && len(p.update.Prerequisites)+len(p.update.Changes) > 0 {
		return fmt.Errorf("this update is of class %s, and cannot have another", dns.Class(p.update.Class))
	}
	p.update.Class = class
	return nil
}

func (p *parser) defaultTTL(w *words) error {
	word := w.next()
	if strings.EqualFold(word, "none") {
		p.ttl = nil
		return nil
	}
	ttl, err := parseTTL(word)
	p.ttl = &ttl
	return err
}

func (p *parser) key(w *words) (err error) {
	name, secret := w.next(), w.next()
	if !strings.Contains(name, ":") || secret == "" {
		return errors.New(`expected "key ALGORITHM:NAME SECRET"; nsupdate's default algorithm is hmac-md5`)
	}
	p.update.Key, err = keyfile.ParseTSIGKey(name + ":" + secret)
	return err
}
