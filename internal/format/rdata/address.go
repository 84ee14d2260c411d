package rdata

import (
	"bytes"

	"github.com/miekg/dns"
)

// The fields here say where something is.

func allDigits(b []byte) bool { return len(bytes.TrimLeft(b, "0123456789")) == 0 }

func endsInZero(b []byte) bool { return bytes.HasSuffix(b, []byte{0}) }

// portBitmap ends a WKS (RFC 1035, 3.4.2).
func portBitmap(c *cursor) {
	bitmap := c.rest()
	c.require(len(bitmap) <= 1<<16/8 && !endsInZero(bitmap), "the bitmap of ports is too long")
}

// psdnAddress is an X25 (RFC 1183, 3.1).
func psdnAddress(c *cursor) {
	address := c.text()
	c.require(len(address) >= 4 && allDigits(address), "the address is not four digits or more")
}

// atmAddress is an ATMA.
func atmAddress(c *cursor) {
	const e164 = 1
	kind, address := c.u8(), c.rest()
	c.require(len(address) > 0, cutShort)
	c.require(kind != e164 || allDigits(address), "the E.164 address is not all digits")
}

// partialAddress is an A6 (RFC 2874, 3.1.1).
func partialAddress(c *cursor) {
	const bits = 128
	prefix := int(c.u8())
	c.require(prefix <= bits, "the prefix is too long")
	if prefix < bits {
		suffix := c.take((bits - prefix + 7) / 8)
		c.require(suffix[0]&^(0xFF>>(prefix%8)) == 0, "the suffix has bits of the prefix")
	}
	if prefix > 0 {
		plainName(c)
	}
}

var familyBits = map[uint16]int{1: 32, 2: 128}

// addressPrefix is an item of an APL (RFC 3123, 4).
func addressPrefix(c *cursor) {
	const negation = 0x80
	family, prefix := c.u16(), int(c.u8())
	address := c.take(int(c.u8() &^ negation))
	bits, known := familyBits[family]
	c.require(!known || prefix <= bits && 8*len(address) <= bits, "a prefix is too long for its family")
	c.require(!endsInZero(address), "an address ends in a zero byte")
}

// location is a LOC (RFC 1876, 2).
func location(c *cursor) {
	if version := c.u8(); version != 0 {
		c.take(15) // BIND would take any length, but Knot does not.
		return
	}
	for _, size := range c.take(3) {
		base, power := size>>4, size&0xF
		c.require(size == 0 || 1 <= base && base <= 9 && power <= 9, "a size or precision is out of range")
	}
	const zero, degree = 1 << 31, 3_600_000
	for _, limit := range []uint32{90 * degree, 180 * degree} {
		angle := c.u32()
		c.require(zero-limit <= angle && angle <= zero+limit, "the latitude or longitude is out of range")
	}
	u32(c)
}

// gateways are the forms of address that IPSECKEY and AMTRELAY share.
var gateways = map[byte]field{
	dns.IPSECGatewayNone: octets(0), dns.IPSECGatewayIPv4: ipv4, dns.IPSECGatewayIPv6: ipv6, dns.IPSECGatewayHost: plainName,
}

// ipsecGateway is the gateway type, algorithm and gateway of an IPSECKEY (RFC 4025, 2.1).
func ipsecGateway(c *cursor) {
	gateway, known := gateways[c.u8()]
	c.require(known, "the gateway type is unknown")
	if known {
		c.read(u8, gateway)
	}
}

// relay ends an AMTRELAY (RFC 8777, 4.2).
func relay(c *cursor) {
	const discoveryOptional = 0x80
	if gateway, known := gateways[c.u8()&^discoveryOptional]; known {
		gateway(c)
	} else {
		anything(c)
	}
}
