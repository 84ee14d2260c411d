package dnssec

import (
	"bytes"
	"encoding/base64"
	"slices"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// supported leaves out the algorithms with SHA-1. A zone that takes updates signs
// data of its clients' choosing, which is all that a collision attack needs.
func supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448:
		return true
	}
	return false
}

// verify returns a valid signature by z on set, and how long it keeps set alive
// (RFC 4035, 5.3.3). One that was made for a wildcard counts only if allowed.
func (v *validation) verify(z *zone, set *RRset, allowWildcard bool) (signature, lifetime, error) {
	fault := "has no signature by " + z.name.String()
	for _, sig := range set.signatures {
		if sig.signer != z.name || !set.name.Within(z.name) {
			continue
		}
		switch labels := int(sig.Labels); {
		case labels > signedLabels(set.name), set.expands(sig) && (!allowWildcard || labels < depth(z.name)):
			fault = "has a signature with the wrong number of labels"
		case until(sig.Inception, v.start) > 0:
			fault = "has a signature that is not valid yet"
		case until(sig.Expiration, v.start) < 0:
			fault = "has a signature that expired at " + dns.TimeToString(sig.Expiration)
		default:
			valid, err := v.tryKeys(z, sig, set)
			if err != nil {
				return signature{}, lifetime{}, err
			}
			if valid {
				return sig, lifetime{
					ttl:        v.start.Add(min(set.ttl(), seconds(sig.Hdr.Ttl), seconds(sig.OrigTtl))),
					signatures: earlier(z.life.signatures, v.start.Add(until(sig.Expiration, v.start))),
				}, nil
			}
			fault = "has a signature that fits no trusted key of " + z.name.String()
		}
	}
	return signature{}, lifetime{}, bogus("%s %s", set.describe(), fault)
}

// tryKeys tries each key that could have made sig, since tags may collide.
func (v *validation) tryKeys(z *zone, sig signature, set *RRset) (bool, error) {
	for _, key := range z.keys {
		if key.tag != sig.KeyTag || key.record.Algorithm != sig.Algorithm {
			continue
		}
		if err := v.signatures.spend(); err != nil {
			return false, err
		}
		if matches(key.record, sig, set) {
			return true, nil
		}
		if err := v.mismatches.spend(); err != nil {
			return false, err
		}
	}
	return false, nil
}

func matches(key *dns.DNSKEY, sig signature, set *RRset) bool {
	if sig.Algorithm != dns.ED448 {
		return sig.Verify(key, set.Records) == nil
	}
	// miekg/dns has no Ed448, and does not export the data that it would verify.
	public, keyErr := base64.StdEncoding.DecodeString(key.PublicKey)
	value, valueErr := base64.StdEncoding.DecodeString(sig.Signature)
	data, dataErr := signedData(sig, set)
	return keyErr == nil && valueErr == nil && dataErr == nil && ed448.Verify(public, data, value, "")
}

// signedData returns what sig covers (RFC 4035, 5.3.2).
func signedData(sig signature, set *RRset) ([]byte, error) {
	head := *sig.RRSIG
	head.Signature = ""
	data, err := canonicalData(&head)
	if err != nil {
		return nil, err
	}
	rdatas := make([][]byte, len(set.Records))
	for i, rr := range set.Records {
		if rdatas[i], err = canonicalData(rr); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(rdatas, bytes.Compare)
	owner := set.name
	if set.expands(sig) {
		owner = "\x01*" + lineage(owner)[sig.Labels]
	}
	for _, rdata := range slices.CompactFunc(rdatas, bytes.Equal) {
		data = wire.AppendFixed(append(data, owner...), set.rrtype, dns.ClassINET, sig.OrigTtl, len(rdata))
		data = append(data, rdata...)
	}
	return data, nil
}

// canonicalData returns the RDATA of rr as it is signed (RFC 4034, 6.2). Of the
// types that are verified here, only aliases have names to put in lower case
// (RFC 6840, 5.1).
func canonicalData(rr dns.RR) ([]byte, error) {
	rr = dns.Copy(rr) // Packing writes to the header.
	buf := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(rr, buf, 0, nil, false)
	if err != nil {
		return nil, err
	}
	h := rr.Header()
	rdata := buf[end-int(h.Rdlength) : end]
	if h.Rrtype == dns.TypeCNAME || h.Rrtype == dns.TypeDNAME {
		wire.Lower(rdata)
	}
	return rdata, nil
}
