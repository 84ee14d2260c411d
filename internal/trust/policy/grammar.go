package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const ruleTypes = "name, subdomain, wildcard, zonesub, self, selfsub, selfwild, acme, keyscope, keyowner, transfer or notify"

// spans has the span of each rule type that has a name field.
var spans = map[string]span{
	"name": at, "subdomain": atOrBelow, "wildcard": below,
	"self": at, "selfsub": atOrBelow, "selfwild": below,
}

// parse fills in r from its words, of which the first is a verb.
func (r *Rule) parse(words []string) (err error) {
	verb := strings.ToLower(words[0])
	switch verb {
	case "pass":
		return r.parsePass(words[1:])
	case "register":
		return r.parseEnrolment(opRegister, verb, words[1:])
	case "claim":
		return r.parseEnrolment(opClaim, verb, words[1:])
	}
	if len(words) < 3 {
		return fmt.Errorf("expected %s IDENTITY RULETYPE ...; the rule type is %s", verb, ruleTypes)
	}
	r.grant = verb == "grant"
	ruleType, rest := strings.ToLower(words[2]), words[3:]
	if isBINDOnly(ruleType) {
		return fmt.Errorf("BIND's rule type %q is not implemented; use %s", words[2], ruleTypes)
	}
	if r.who, err = parseIdentity(words[1]); err != nil {
		return err
	}
	switch ruleType {
	case "name", "subdomain", "wildcard":
		return r.parseNamed(ruleType, rest)
	case "self", "selfsub", "selfwild":
		return r.parseSelf(ruleType, rest)
	case "zonesub":
		// Every record of an update lies in its zone, so this needs no anchor of its own.
		r.span, r.anchor = atOrBelow, wire.Root
		return r.parseTypes(rest)
	case "acme":
		return r.parseACME(rest)
	case "keyscope", "keyowner":
		return r.parseKeyScope(ruleType, rest)
	case "transfer":
		return r.parseZone(opTransfer, rest)
	case "notify":
		return r.parseZone(opNotify, rest)
	}
	return fmt.Errorf("%q is not a rule type; use %s", words[2], ruleTypes)
}

func isBINDOnly(ruleType string) bool {
	return strings.HasPrefix(ruleType, "krb5-") || strings.HasPrefix(ruleType, "ms-") ||
		ruleType == "tcp-self" || ruleType == "6to4-self" || ruleType == "external"
}

func (r *Rule) parseNamed(ruleType string, words []string) (err error) {
	if len(words) == 0 || isType(words[0]) {
		return fmt.Errorf("%s needs a name before the record types; end it with a dot if it looks like a type", ruleType)
	}
	if r.anchor, err = parseName(words[0]); err != nil {
		return err
	}
	if r.span = spans[ruleType]; r.span == below {
		if !r.anchor.IsWildcard() {
			return fmt.Errorf(`wildcard needs a name that begins with "*.", not %q`, words[0])
		}
		r.anchor = r.anchor.Parent()
	}
	return r.parseTypes(words[1:])
}

func (r *Rule) parseSelf(ruleType string, words []string) error {
	if r.who.name == "" {
		return fmt.Errorf("%s needs a signer's name as its identity, not a network", ruleType)
	}
	// The field means nothing, but "self A" must not be read as self with every type.
	if len(words) > 0 {
		if name, _ := parseName(words[0]); name == wire.Root || name == r.who.name {
			r.span = spans[ruleType]
			return r.parseTypes(words[1:])
		}
	}
	return fmt.Errorf(`%s needs "." or the identity again before the record types`, ruleType)
}

func (r *Rule) parseKeyScope(ruleType string, words []string) error {
	switch {
	case r.who.name == "":
		return fmt.Errorf("%s needs a signer's name as its identity, not a network", ruleType)
	case !r.grant:
		return fmt.Errorf("%s can only grant; to refuse a key, write deny IDENTITY zonesub ANY", ruleType)
	}
	r.span, r.owning = keyScope, ruleType == "keyowner"
	return r.parseTypes(words)
}

func (r *Rule) parseZone(op operation, words []string) (err error) {
	if len(words) != 1 {
		return errors.New("transfer and notify take one zone: example.com, *.example.com for those below it, or * for all")
	}
	if r.anchor, err = parseName(words[0]); err != nil {
		return err
	}
	r.op = op
	switch {
	case r.anchor == wire.Root.Wildcard():
		r.span, r.anchor = atOrBelow, wire.Root
	case r.anchor.IsWildcard():
		r.span, r.anchor = below, r.anchor.Parent()
	}
	return nil
}

func (r *Rule) parsePass(words []string) (err error) {
	if len(words) != 2 {
		return errors.New(`expected pass NETWORK ZONE; the zone "." stands for all`)
	}
	if r.who.network, err = parseNetwork(words[0]); err != nil {
		return err
	}
	if r.anchor, err = parseName(words[1]); err != nil {
		return err
	}
	if r.anchor.IsWildcard() {
		return fmt.Errorf("pass already covers all names below its zone; write %s", r.anchor.Parent())
	}
	r.op, r.span = opPass, atOrBelow
	return nil
}

func (r *Rule) parseTypes(words []string) error {
	for _, word := range words {
		rrtype, known := lookUpType(word)
		switch {
		case strings.Contains(word, "("):
			return fmt.Errorf("record-count limits such as %q are not implemented; leave out the count", word)
		case !known:
			return fmt.Errorf(`%q is not a record type; list types such as A or TYPE65 with spaces between, and end with ";"`, word)
		}
		r.types = append(r.types, rrtype)
	}
	return nil
}

func lookUpType(word string) (rrtype uint16, known bool) {
	word = strings.ToUpper(word)
	if digits, generic := strings.CutPrefix(word, "TYPE"); generic { // RFC 3597, 5
		n, err := strconv.ParseUint(digits, 10, 16)
		return uint16(n), err == nil
	}
	return rdata.TypeByName(word)
}

// isType reports whether a word that should be a name is a record type, so that the name is
// probably missing. Rare types do not count: "wallet" is as likely to be a top-level name.
func isType(word string) bool {
	rrtype, known := lookUpType(word)
	_, common := dns.TypeToString[rrtype]
	return known && (common || !strings.EqualFold(word, rdata.TypeName(rrtype)))
}

// loggedSigner is NAME./ALGORITHM/TAG.
var loggedSigner = regexp.MustCompile(`^(.*\.)/\w+/\d+$`)

// parseIdentity treats anything that looks like a network as one. A mistyped address is
// then an error, and not the name of a key that never signs.
func parseIdentity(word string) (who identity, err error) {
	if signer := loggedSigner.FindStringSubmatch(word); signer != nil {
		return who, fmt.Errorf("%q has an algorithm and a key tag, as in the audit line; write just the name, %s", word, signer[1])
	}
	resemblesNetwork := strings.ContainsAny(word, ":/") || strings.Trim(word, "0123456789.*-!") == "" && word != "*"
	if !resemblesNetwork || strings.HasSuffix(word, ".") {
		who.name, err = parseName(word)
	} else if who.network, err = parseNetwork(word); err != nil {
		err = fmt.Errorf("%w; if it is a key's name, end it with a dot", err)
	}
	return who, err
}

func parseNetwork(word string) (netip.Prefix, error) {
	network, err := netip.ParsePrefix(word)
	if addr, addrErr := netip.ParseAddr(word); addrErr == nil && addr.Zone() == "" {
		network, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	switch {
	case err != nil:
		return network, fmt.Errorf("%q is not an address or a network, such as 192.0.2.0/24 or 2001:db8::/32", word)
	case network != network.Masked():
		return network, fmt.Errorf("%s has bits beyond its prefix; write %s or %s", word, network.Masked(), network.Addr())
	case network.Addr().Is4In6():
		const mappedPrefixBits = 96
		return netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedPrefixBits), nil
	}
	return network, nil
}

// parseName refuses characters that DNS allows but that are surely typing mistakes, such
// as a typographic quote. A deny rule for such a name would never match.
func parseName(word string) (wire.Name, error) {
	for i := 0; i < len(word); i++ {
		c := word[i]
		escaped := c == '\\' && i+1 < len(word)
		if escaped {
			i++
			c = word[i]
		}
		// A device chooses its first label, and the audit line shows these two as they are.
		logged := (c == ',' || c == '`') && i < strings.IndexByte(word, '.') && strings.HasSuffix(word, ".")
		if c < ' ' || c > '~' || !escaped && !logged && strings.IndexByte(" ',;`", c) >= 0 {
			return "", fmt.Errorf(`%+q has a stray character; use only plain double quotes; write an international name in its xn-- form, and any other byte as \DDD`, word)
		}
	}
	if word == "@" {
		return "", errors.New(`"@" has no meaning here; write the name in full`)
	}
	return wire.ParseName(word)
}
