package keyfile

import (
	"cmp"
	"crypto"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

var digestHashes = map[uint8]crypto.Hash{dns.SHA1: crypto.SHA1, dns.SHA256: crypto.SHA256, dns.SHA384: crypto.SHA384}

// ReadAnchors reads trust anchors: at least one *dns.DS or *dns.DNSKEY, with
// names in lower case.
func ReadAnchors(path string) ([]dns.RR, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parseAnchors(path, text)
}

func parseAnchors(file, text string) ([]dns.RR, error) {
	var anchors []dns.RR
	err := eachRecord(file, text, func(r record) error {
		switch r.header.Rrtype {
		case dns.TypeDS:
			ds, err := r.ds()
			anchors = append(anchors, ds)
			return err
		case dns.TypeDNSKEY:
			key, err := r.dnskey()
			if err == nil && (key.Flags&dns.ZONE == 0 || key.Protocol != 3) { // RFC 4034, 2.1
				err = errors.New("this DNSKEY is not a zone key; expected flags 256 or 257, and protocol 3")
			}
			anchors = append(anchors, key)
			return err
		case dns.TypeKEY:
			return errors.New("this is a KEY, which signs messages; a trust anchor is a zone's DS or DNSKEY")
		}
		return nil
	})
	if err == nil && len(anchors) == 0 {
		err = textfile.Errorf(file, 0, "there is no DS or DNSKEY record here")
	}
	if err != nil {
		return nil, explain(err, file, text, kindRecords, "DS or DNSKEY records are wanted")
	}
	return anchors, nil
}

func (r record) ds() (*dns.DS, error) {
	if len(r.data) < 4 {
		return nil, errors.New("the record is cut short; it needs key tag, algorithm, digest type and digest")
	}
	tag, tagErr := number("key tag", r.data[0], 16)
	algorithm, algorithmErr := algorithmNumber(r.data[1])
	digestType, typeErr := number("digest type", r.data[2], 8)
	if err := cmp.Or(tagErr, algorithmErr, typeErr); err != nil {
		return nil, err
	}
	digest, err := hex.DecodeString(strings.Join(r.data[3:], ""))
	if err != nil {
		return nil, errors.New("the digest is not hexadecimal; was it copied whole?")
	}
	if hash, ok := digestHashes[uint8(digestType)]; ok && len(digest) != hash.Size() {
		return nil, fmt.Errorf("the digest has %d bytes, but %s has %d; was it copied whole?", len(digest), hash, hash.Size())
	}
	return &dns.DS{
		Hdr: r.header, KeyTag: tag, Algorithm: algorithm, DigestType: uint8(digestType), Digest: hex.EncodeToString(digest),
	}, nil
}
