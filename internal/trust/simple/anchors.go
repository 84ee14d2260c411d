package simple

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The words that say what a line of an anchors file is.
const wordDigest, wordVia = "ZA-SHA256", "VIA"

// Anchors say which domains must be proven, and from which keys.
type Anchors struct {
	// digests are those of each zone's trusted keys.
	digests map[wire.Name][]string
	// via has, for a domain, the anchored zones from which XSIGs lead to it (5.4). It is written down so
	// that an XSIG that is withheld cannot make the domain count as unsigned.
	via map[wire.Name][]wire.Name
	// above has the names that have a domain below them.
	above map[wire.Name]bool
}

// AnchorLine returns the line of an anchors file that trusts a zone's key.
func AnchorLine(zone wire.Name, key ed25519.PublicKey) string {
	return fmt.Sprintf("%s %s %x", nameText(zone), wordDigest, keyDigest(zone, key))
}

// ReadAnchors reads a file of anchors.
func ReadAnchors(path string) (*Anchors, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return ParseAnchors(path, text)
}

// ParseAnchors is [ReadAnchors] for a file's text.
func ParseAnchors(file, text string) (*Anchors, error) {
	a := &Anchors{digests: map[wire.Name][]string{}, via: map[wire.Name][]wire.Name{}, above: map[wire.Name]bool{}}
	for _, pass := range []string{wordDigest, wordVia} { // A VIA may come before the anchor that it names.
		for line, words := range lines(text) {
			if err := a.add(words, pass); err != nil {
				return nil, &textfile.Error{File: file, Line: line, Err: err}
			}
		}
	}
	if len(a.digests) == 0 {
		return nil, textfile.Errorf(file, 0, `there is no anchor here; "sig0proxy simple anchor" prints one`)
	}
	for _, domain := range a.Domains() {
		for name := domain.Parent(); name != ""; name = name.Parent() {
			a.above[name] = true
		}
	}
	return a, nil
}

func (a *Anchors) add(words []string, pass string) error {
	if len(words) != 3 || !strings.EqualFold(words[1], wordDigest) && !strings.EqualFold(words[1], wordVia) {
		return errors.New(`expected "ZONE ZA-SHA256 DIGEST", as "sig0proxy simple anchor" prints it, or "DOMAIN VIA ZONE"`)
	}
	name, err := parseName(words[0])
	if err != nil || !strings.EqualFold(words[1], pass) {
		return err
	}
	if pass == wordDigest {
		digest, err := hex.DecodeString(words[2])
		if err != nil || len(digest) != sha256.Size {
			return errors.New("the digest is not 64 hexadecimal digits; was it copied whole?")
		}
		a.digests[name] = append(a.digests[name], string(digest))
		return nil
	}
	start, err := parseName(words[2])
	switch {
	case err != nil:
		return err
	case a.digests[start] == nil:
		return fmt.Errorf("%s has no anchor in this file, so nothing can be proven from it", start)
	case a.digests[name] != nil:
		return fmt.Errorf("%s has an anchor of its own; leave out one of the two", name)
	}
	a.via[name] = append(a.via[name], start)
	return nil
}

// Domains returns the domains that must be proven, in order. a may be nil.
func (a *Anchors) Domains() []wire.Name {
	if a == nil {
		return nil
	}
	domains := slices.AppendSeq(slices.Collect(maps.Keys(a.digests)), maps.Keys(a.via))
	slices.Sort(domains)
	return domains
}

// Covers reports whether the records of a name and type must be proven.
func (a *Anchors) Covers(name wire.Name, rrtype uint16) bool {
	return a.nearest(home(name, rrtype)) != ""
}

// Redirects reports whether a record is a DNAME that would apply to a domain below it.
func (a *Anchors) Redirects(owner wire.Name, rrtype uint16) bool {
	return rrtype == dns.TypeDNAME && a.above[owner]
}

func (a *Anchors) nearest(name wire.Name) wire.Name {
	for name != "" && a.digests[name] == nil && a.via[name] == nil {
		name = name.Parent()
	}
	return name
}

// home returns a name that lies in the zone that has the records. For a DS, that is the parent.
func home(name wire.Name, rrtype uint16) wire.Name {
	if rrtype == dns.TypeDS && name != wire.Root {
		return name.Parent()
	}
	return name
}

// links returns the XSIGs by which a zone vouches for the other zones' keys. a may be nil.
func (a *Anchors) links(from wire.Name) (set []wire.RR) {
	for _, zone := range a.Domains() {
		for _, digest := range a.digests[zone] {
			if zone != from {
				set = append(set, record(from, TypeXSIG, keyTTL, string(zone)+put16(TypeZA)+digest))
			}
		}
	}
	return distinct(set)
}

// readLinks is the opposite of [Anchors.links].
func readLinks(set []wire.RR) (*Anchors, error) {
	a := &Anchors{digests: map[wire.Name][]string{}}
	for _, r := range set {
		zone, rest, ok := cutName(r.Data)
		if !ok || len(rest) != 2+sha256.Size || get16(rest) != TypeZA {
			return nil, malformed(r)
		}
		a.digests[zone] = append(a.digests[zone], rest[2:])
	}
	return a, nil
}
