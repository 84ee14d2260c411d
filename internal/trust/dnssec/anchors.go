package dnssec

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// RootAnchors returns the DS records of the root's KSK-2017 and KSK-2024.
func RootAnchors() []dns.RR {
	root := func(tag uint16, digest string) dns.RR {
		return &dns.DS{
			Hdr:    dns.RR_Header{Name: ".", Rrtype: dns.TypeDS, Class: dns.ClassINET},
			KeyTag: tag, Algorithm: dns.RSASHA256, DigestType: dns.SHA256, Digest: digest,
		}
	}
	return []dns.RR{
		root(20326, "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D"),
		root(38696, "683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16"),
	}
}

// digestSizes lists the DS digests that count. SHA-1 is not among them.
var digestSizes = map[uint8]int{dns.SHA256: 32, dns.SHA384: 48}

// A dsData is the RDATA of a DS record. It identifies one key of a zone.
type dsData struct {
	tag                   uint16
	algorithm, digestType uint8
	digest                string
}

func dsDataOf(ds *dns.DS) dsData {
	return dsData{ds.KeyTag, ds.Algorithm, ds.DigestType, strings.ToLower(ds.Digest)}
}

func (d dsData) supported() bool { return supported(d.algorithm) && digestSizes[d.digestType] > 0 }

// needsSHA1 reports whether SHA-1 is all that keeps d from being supported.
func (d dsData) needsSHA1() bool {
	return !d.supported() && (supported(d.algorithm) || usesSHA1(d.algorithm)) && (digestSizes[d.digestType] > 0 || d.digestType == dns.SHA1)
}

// matchesDS reports whether key matches one of dsSet. Colliding key tags add no work:
// each key is hashed once per digest type.
func matchesDS(key zoneKey, dsSet []dsData) bool {
	for _, digestType := range [...]uint8{dns.SHA256, dns.SHA384, dns.SHA1} {
		if ds := key.record.ToDS(digestType); ds != nil && slices.Contains(dsSet, dsDataOf(ds)) {
			return true
		}
	}
	return false
}

// anchors has the trust anchors of each zone. A zone whose anchors have all been revoked
// keeps its entry, so that names under it fail validation.
type anchors map[wire.Name][]dsData

func parseAnchors(records []dns.RR) (anchors, error) {
	if len(records) == 0 {
		return nil, errors.New("there is no trust anchor: give at least one DS or DNSKEY record")
	}
	a := anchors{}
	for _, rr := range records {
		name, err := wire.ParseName(rr.Header().Name)
		if err != nil {
			return nil, fmt.Errorf("trust anchor: %w", err)
		}
		dsSet, err := anchorDS(rr)
		if err != nil {
			return nil, fmt.Errorf("trust anchor for %s: %w", name, err)
		}
		a[name] = append(a[name], dsSet...)
	}
	for name, dsSet := range a {
		if len(dsSet) == 0 {
			return nil, fmt.Errorf("no trust anchor for %s is usable: give an unrevoked zone key of "+
				"algorithm 8, 10, 13 to 16 or 18, or its DS with a SHA-256 or SHA-384 digest", name)
		}
	}
	return a, nil
}

// anchorDS returns nothing for a well-formed record that we do not support, such as the
// SHA-1 line that older tools print beside the SHA-256 one.
func anchorDS(rr dns.RR) ([]dsData, error) {
	switch rr := rr.(type) {
	case *dns.DS:
		d := dsDataOf(rr)
		if !d.supported() {
			return nil, nil
		}
		if digest, err := hex.DecodeString(d.digest); err != nil || len(digest) != digestSizes[d.digestType] {
			return nil, fmt.Errorf("the digest of key %d is not %d hexadecimal digits", d.tag, 2*digestSizes[d.digestType])
		}
		return []dsData{d}, nil
	case *dns.DNSKEY:
		if !signsZones(rr) {
			return nil, nil
		}
		ds := rr.ToDS(dns.SHA256)
		if ds == nil || rr.PublicKey == "" {
			return nil, errors.New("the DNSKEY does not contain a key in base64")
		}
		return []dsData{dsDataOf(ds)}, nil
	default:
		return nil, fmt.Errorf("it is a %s record, not a DS or DNSKEY", dns.Type(rr.Header().Rrtype))
	}
}

// closest returns the deepest anchor at or above name, or the zero Name.
func (a anchors) closest(name wire.Name) wire.Name {
	for ; name != ""; name = name.Parent() {
		if _, anchored := a[name]; anchored {
			break
		}
	}
	return name
}

// fingerprint ignores the anchors' order, case, TTLs and repeats.
func (a anchors) fingerprint() [sha256.Size]byte {
	var lines []string
	for name, dsSet := range a {
		for _, d := range dsSet {
			lines = append(lines, fmt.Sprintln(name, d))
		}
	}
	slices.Sort(lines)
	return sha256.Sum256([]byte(strings.Join(slices.Compact(lines), "")))
}
