package nsupdate

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// change reads "NAME [TTL] [CLASS] TYPE DATA", of which a deletion needs only the
// name (RFC 2136, 2.5).
func (p *parser) change(verb string, w *words) error {
	if verb != "add" && verb != "del" && verb != "delete" {
		return errors.New(`expected "update add" or "update delete"`)
	}
	h, ttl, err := p.header(w)
	if err != nil {
		return err
	}
	hasData := w.peek() != ""
	switch {
	case verb != "add" && hasData:
		h.Class = dns.ClassNONE
	case verb != "add":
		h.Class = dns.ClassANY
	case !hasData:
		return errors.New(`expected "add NAME [TTL] [CLASS] TYPE DATA"`)
	case ttl == nil:
		return errors.New(`the record has no TTL; give one after its name, or a default on a "ttl" line`)
	default:
		h.Ttl = *ttl
	}
	rr, err := w.record(h)
	if err == nil {
		p.update.Changes = append(p.update.Changes, Record{rr, p.line})
	}
	return err
}

// prerequisite reads "NAME [CLASS] [TYPE [DATA]]" (RFC 2136, 2.4).
func (p *parser) prerequisite(kind string, w *words) error {
	class, ok := map[string]uint16{
		"nxdomain": dns.ClassNONE, "nxrrset": dns.ClassNONE, "yxdomain": dns.ClassANY, "yxrrset": dns.ClassANY,
	}[kind]
	if !ok {
		return errors.New(`expected nxdomain, yxdomain, nxrrset or yxrrset after "prereq"`)
	}
	h, _, err := p.header(w)
	switch ofName, hasData := strings.HasSuffix(kind, "domain"), w.peek() != ""; {
	case err != nil:
		return err
	case ofName && h.Rrtype != dns.TypeANY:
		return fmt.Errorf("%s takes only a name; for one type use %srrset", kind, kind[:2])
	case !ofName && h.Rrtype == dns.TypeANY:
		return fmt.Errorf("%s needs a type after the name", kind)
	case hasData && kind != "yxrrset":
		return fmt.Errorf("%s takes no data", kind)
	case !hasData:
		h.Class = class
	}
	rr, err := w.record(h)
	if err == nil {
		p.update.Prerequisites = append(p.update.Prerequisites, Record{rr, p.line})
	}
	return err
}

// header reads up to the data. A missing type is ANY, and a missing TTL the default.
func (p *parser) header(w *words) (h dns.RR_Header, ttl *uint32, err error) {
	if h.Name, err = w.name(); err != nil {
		return h, nil, err
	}
	for ttl = p.ttl; ; {
		word := w.next()
		class, isClass := ParseClass(word)
		rrtype, isType := ParseType(word)
		switch {
		case word == "":
			h.Class, h.Rrtype = p.update.Class, dns.TypeANY
			return h, ttl, nil
		case isType:
			h.Class, h.Rrtype = p.update.Class, rrtype
			return h, ttl, nil
		case isClass:
			err = p.setClass(class)
		case '0' <= word[0] && word[0] <= '9':
			ttl = new(uint32)
			*ttl, err = parseTTL(word)
		default:
			err = fmt.Errorf("%q is not a TTL, a class or a record type", word)
		}
		if err != nil {
			return h, nil, err
		}
	}
}

func parseTTL(word string) (uint32, error) {
	ttl, err := strconv.ParseUint(word, 10, 31) // RFC 2181, 8
	if err != nil {
		return 0, fmt.Errorf("%q is not a TTL in seconds, from 0 to 2147483647", word)
	}
	return uint32(ttl), nil
}

// ParseType reads a record type, such as "mx" or "TYPE15".
func ParseType(word string) (uint16, bool) { return parseCode(word, "TYPE", dns.StringToType) }

// ParseClass reads the class of a zone, such as "in" or "CLASS1".
func ParseClass(word string) (uint16, bool) {
	class, ok := parseCode(word, "CLASS", dns.StringToClass)
	return class, ok && class != dns.ClassANY && class != dns.ClassNONE
}

func parseCode(word, prefix string, mnemonics map[string]uint16) (uint16, bool) {
	word = strings.ToUpper(word)
	if code, ok := mnemonics[word]; ok {
		return code, true
	}
	digits, ok := strings.CutPrefix(word, prefix)
	code, err := strconv.ParseUint(digits, 10, 16)
	return uint16(code), ok && err == nil && code != 0
}

// words is the rest of a line.
type words string

// next takes a word. It returns "" at the end of the line and at a comment.
func (w *words) next() string {
	s := strings.TrimLeft(string(*w), " \t")
	end := 0
	for ; end < len(s) && !strings.ContainsRune(" \t;", rune(s[end])) && s[0] != '#'; end++ {
		if s[end] == '\\' && end+1 < len(s) {
			end++
		}
	}
	*w = words(s[end:])
	return s[:end]
}

func (w *words) peek() string {
	rest := *w
	return rest.next()
}

// name takes a name, which is absolute with or without its final dot.
func (w *words) name() (string, error) {
	word := w.next()
	switch {
	case word == "":
		return "", errors.New("a name is missing")
	case word == "@":
		return "", errors.New(`"@" means nothing here; write the name in full`)
	case strings.ContainsFunc(word, func(r rune) bool { return r > '~' }):
		return "", fmt.Errorf("%q is not ASCII; write it in its xn-- form, or with \\DDD escapes", word)
	}
	word = strings.Trim(word, `"`)
	_, err := wire.ParseName(word)
	return dns.Fqdn(word), err
}

// record takes the rest of the line, if any, as the data of a record.
func (w *words) record(h dns.RR_Header) (dns.RR, error) {
	if w.peek() == "" {
		return &dns.ANY{Hdr: h}, nil
	}
	if h.Rrtype == dns.TypeOPT || 128 <= h.Rrtype && h.Rrtype <= dns.TypeANY { // RFC 6895, 3.1
		return nil, fmt.Errorf("a zone holds no records of type %s", dns.Type(h.Rrtype))
	}
	// Under a private type, data in the generic form of RFC 3597 stays as it is given.
	syntax := dns.Type(h.Rrtype).String()
	if w.peek() == `\#` {
		syntax = "TYPE65280"
	}
	rr, err := dns.NewRR(". 0 IN " + syntax + " " + string(*w))
	*w = ""
	if err == nil && rr == nil {
		err = errors.New("there is none")
	}
	if err == nil {
		*rr.Header() = h
		_, err = dns.PackRR(rr, make([]byte, dns.Len(rr)+1), 0, nil, false) // Base64 and hex are decoded only here.
	}
	if err != nil {
		cause, _, _ := strings.Cut(strings.TrimPrefix(err.Error(), "dns: "), " at line:")
		return nil, fmt.Errorf("the %s record's data: %s", dns.Type(h.Rrtype), cause)
	}
	return rr, nil
}
