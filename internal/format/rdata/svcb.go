package rdata

import (
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/miekg/dns"
)

// parameterValues has the form of each known parameter of an SVCB (RFC 9460, 7 and 8).
var parameterValues = map[dns.SVCBKey]field{
	dns.SVCB_MANDATORY:       nonEmpty(repeated(u16)),
	dns.SVCB_ALPN:            nonEmpty(repeated(protocolID)),
	dns.SVCB_NO_DEFAULT_ALPN: octets(0),
	dns.SVCB_PORT:            u16,
	dns.SVCB_IPV4HINT:        nonEmpty(repeated(ipv4)),
	dns.SVCB_IPV6HINT:        nonEmpty(repeated(ipv6)),
	dns.SVCB_DOHPATH:         dohPath,
}

// serviceParameters end an SVCB or HTTPS (RFC 9460, 2.2).
func serviceParameters(c *cursor) {
	var (
		keys      []dns.SVCBKey
		mandatory cursor
	)
	for c.left() > 0 {
		key := dns.SVCBKey(c.u16())
		value := cursor{msg: c.take(int(c.u16()))}
		c.require(len(keys) == 0 || key > keys[len(keys)-1], "the parameters are out of order")
		keys = append(keys, key)
		if key == dns.SVCB_MANDATORY {
			mandatory = value
		}
		if form, known := parameterValues[key]; known {
			form(&value)
			c.require(value.err == nil && value.left() == 0, "the parameter "+key.String()+" is malformed")
		}
	}
	has := func(key dns.SVCBKey) bool {
		_, found := slices.BinarySearch(keys, key)
		return found
	}
	c.require(has(dns.SVCB_ALPN) || !has(dns.SVCB_NO_DEFAULT_ALPN), "no-default-alpn needs alpn")
	for previous := dns.SVCB_MANDATORY; mandatory.left() > 0; {
		key := dns.SVCBKey(mandatory.u16())
		c.require(key > previous && has(key), "the mandatory parameters are out of order or missing")
		previous = key
	}
}

func protocolID(c *cursor) { c.require(len(c.text()) > 0, cutShort) }

// The parts of a URI template (RFC 6570, 2).
const (
	escaped    = `%[[:xdigit:]]{2}`
	operator   = `[+#./;?&]?`
	modifier   = `(\*|:[1-9][0-9]{0,3})?`
	variable   = `(\w|` + escaped + `)+` + modifier
	expression = `\{` + operator + variable + `(,` + variable + `)*\}`
)

var (
	relativeTemplate = regexp.MustCompile(`^/([^{%]|` + escaped + `|` + expression + `)*$`)
	// BIND overlooks a variable that follows one with a length, as in {a:1,dns}.
	dnsVariable = regexp.MustCompile(`\{` + operator + `(([^}]*,)?[^,:}]*,)?dns` + modifier + `[,}]`)
)

// dohPath is a template with the variable "dns" (RFC 9461, 5).
func dohPath(c *cursor) {
	path := c.rest()
	c.require(utf8.Valid(path) && relativeTemplate.Match(path) && dnsVariable.Match(path), "not a template for DoH")
}
