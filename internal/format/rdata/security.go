package rdata

import (
	"slices"

	"github.com/miekg/dns"
)

// The fields here hold keys, digests and the records of DNSSEC.

// digest is the number of a hash algorithm and its output, which has a minimum
// length if the algorithm is not in sizes.
func digest(sizes map[byte]int, least int) field {
	return func(c *cursor) {
		size, known := sizes[c.u8()]
		got := len(c.rest())
		c.require(known && got == size || !known && got >= least, "the digest has the wrong length")
	}
}

// key is a KEY, whose flags can say that it holds none (RFC 2535, 3.1.2).
func key(c *cursor) {
	const noKey = 0xC000
	if c.u16()&noKey == noKey {
		c.read(u8, u8)
	} else {
		keyMaterial(c)
	}
}

func noFlags(c *cursor) { c.require(c.u16() == 0, "the flags must be 0") }

// keyMaterial is the protocol, algorithm and key of a DNSKEY and its like.
func keyMaterial(c *cursor) {
	u8(c)
	if c.u8() == dns.PRIVATEDNS { // RFC 4034, A.1.1
		c.read(plainName, anything)
	} else {
		blob(c)
	}
}

// coveredType begins a signature. Type 0 is for a SIG(0), which no zone holds.
func coveredType(c *cursor) { c.require(c.u16() != dns.TypeNone, "the signature covers no type") }

// labelsToSigner is an RRSIG from its count of labels to its signer (RFC 4034, 3.1).
func labelsToSigner(c *cursor) {
	ownerLabels := int(c.u8())
	c.read(u32, u32, u32, u16)
	c.require(c.labels() <= ownerLabels, "the signer has more labels than the owner")
}

// hashedName is an NSEC3 up to its bitmaps (RFC 5155, 3.2).
func hashedName(c *cursor) {
	const sha1Size, longest = 20, 39 // No more fits a label, in base 32.
	algorithm := c.u8()
	c.read(u8, u16, text)
	size := len(c.text())
	c.require(size == sha1Size || algorithm != dns.SHA1 && 1 <= size && size <= longest, "the hash has the wrong length")
}

// typeBitmaps list the types at a name (RFC 4034, 4.1.2).
func typeBitmaps(c *cursor) {
	for previous := -1; c.left() > 0; {
		window, bitmap := int(c.u8()), c.text()
		c.require(window > previous, "the bitmaps of types are out of order")
		c.require(1 <= len(bitmap) && len(bitmap) <= 32 && !endsInZero(bitmap), "a bitmap of types has the wrong length")
		previous = window
	}
}

// oldTypeBitmap ends an NXT (RFC 2535, 5.2).
func oldTypeBitmap(c *cursor) {
	const otherFormat = 0x80
	bitmap := c.rest()
	c.require(len(bitmap) == 0 || bitmap[0]&otherFormat == 0 && len(bitmap) <= 16 && !endsInZero(bitmap), "the bitmap of types is malformed")
}

// hostIdentity is a HIP up to its rendezvous servers (RFC 8005, 5).
func hostIdentity(c *cursor) {
	tag, _, key := int(c.u8()), c.u8(), int(c.u16())
	c.require(tag > 0 && key > 0, "the tag or the key is empty")
	c.take(tag + key)
}

// propertyTag is that of a CAA (RFC 8659, 4.1).
func propertyTag(c *cursor) {
	tag := c.text()
	c.require(len(tag) > 0 && !slices.ContainsFunc(tag, func(b byte) bool {
		return (b < '0' || b > '9') && (b < 'a' || b > 'z') && (b < 'A' || b > 'Z')
	}), "the tag is not letters and digits")
}
