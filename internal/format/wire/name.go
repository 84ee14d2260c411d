package wire

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// A Name is a domain name in canonical form: wire format, uncompressed, in
// lower case. Equal names are equal strings, and a dot inside a label cannot be
// mistaken for a boundary. The zero Name is no name at all.
type Name string

// Root is the name of the root zone.
const Root Name = "\x00"

// ParseName reads a name in zone-file notation. The final dot is optional.
func ParseName(s string) (Name, error) {
	var buf [MaxNameSize]byte
	n, err := dns.PackDomainName(dns.Fqdn(s), buf[:], 0, nil, false)
	if err != nil || s == "" || n > MaxNameSize {
		return "", fmt.Errorf("%q is not a domain name", s)
	}
	return Name(Lower(buf[:n])), nil
}

// MustName is ParseName for names that are known to be valid.
func MustName(s string) Name {
	n, err := ParseName(s)
	if err != nil {
		panic(err)
	}
	return n
}

// String returns the name in zone-file notation, with its final dot. Bytes that
// are not printable ASCII are escaped, so the result is safe to log.
func (n Name) String() string {
	if n == Root {
		return "."
	}
	var s strings.Builder
	s.Grow(len(n))
	for ; len(n) > 1; n = n.Parent() {
		for _, c := range []byte(n[1 : 1+int(n[0])]) {
			switch {
			case c <= ' ' || c > '~':
				s.Write([]byte{'\\', '0' + c/100, '0' + c/10%10, '0' + c%10})
			case strings.IndexByte(`.\"();@$'`, c) >= 0:
				s.WriteByte('\\')
				s.WriteByte(c)
			default:
				s.WriteByte(c)
			}
		}
		s.WriteByte('.')
	}
	return s.String()
}

// Parent returns the name without its first label. The root has no parent: the
// result is the zero Name, which ends a walk up the tree.
func (n Name) Parent() Name {
	if len(n) <= 1 {
		return ""
	}
	return n[1+int(n[0]):]
}

// Within reports whether n is zone or lies below it.
func (n Name) Within(zone Name) bool {
	for len(n) > len(zone) {
		n = n.Parent()
	}
	return n != "" && n == zone
}

// Wildcard returns the name "*" just below n.
func (n Name) Wildcard() Name { return "\x01*" + n }

// IsWildcard reports whether the first label is an asterisk.
func (n Name) IsWildcard() bool { return strings.HasPrefix(string(n), "\x01*") }

// Lower puts an uncompressed name in lower case, in place. Length bytes are at
// most 63 and so are never taken for letters.
func Lower(name []byte) []byte {
	for i, c := range name {
		name[i] = lower(c)
	}
	return name
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// AppendName appends the name at off, expanded and in the case it came in. The
// name must have passed [SkipName], as every owner name of a [Message] has.
func AppendName(dst, msg []byte, off int) []byte {
	for {
		c := int(msg[off])
		if c > maxLabelSize {
			off = pointerAt(msg, off)
			continue
		}
		dst = append(dst, msg[off:off+1+c]...)
		if c == 0 {
			return dst
		}
		off += 1 + c
	}
}

// NameAt returns the name at off, which must have passed [SkipName].
func NameAt(msg []byte, off int) Name {
	var buf [MaxNameSize]byte
	return Name(Lower(AppendName(buf[:0], msg, off)))
}
