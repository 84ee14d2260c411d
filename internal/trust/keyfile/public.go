package keyfile

import (
	"cmp"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ReadPublicKeys reads the KEY records in files and folders, and returns each
// once. An empty file or folder is no error: that is how a last key is withdrawn.
func ReadPublicKeys(paths ...string) ([]*sigzero.PublicKey, error) {
	var all []*sigzero.PublicKey
	seen := map[string]bool{}
	err := eachFile(paths, func(file, text string) error {
		keys, err := parsePublicKeys(file, text)
		for _, key := range keys {
			if record := key.String(); !seen[record] {
				seen[record], all = true, append(all, key)
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}

// parsePublicKeys ignores other records, such as dig prints around an answer.
func parsePublicKeys(file, text string) ([]*sigzero.PublicKey, error) {
	var (
		keys       []*sigzero.PublicKey
		firstOther int
	)
	err := eachRecord(file, text, func(r record) error {
		switch r.header.Rrtype {
		case dns.TypeKEY:
			key, err := r.publicKey()
			keys = append(keys, key)
			return err
		case dns.TypeDNSKEY:
			return errors.New(`this is a DNSKEY, which signs zones; make a KEY with "sig0proxy keygen" or "dnssec-keygen -T KEY -n HOST"`)
		}
		firstOther = cmp.Or(firstOther, r.line)
		return nil
	})
	if err == nil && len(keys) == 0 && firstOther > 0 {
		err = textfile.Errorf(file, firstOther, "there are records here, but no KEY; to trust no key, leave the file empty")
	}
	if err != nil {
		return nil, explain(err, file, text, kindRecords, "KEY records are wanted, as in a K*.key file")
	}
	return keys, nil
}

func (r record) publicKey() (*sigzero.PublicKey, error) {
	key, err := r.dnskey()
	if err != nil {
		return nil, err
	}
	return sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: *key})
}

// dnskey reads the data of a KEY or DNSKEY record.
func (r record) dnskey() (*dns.DNSKEY, error) {
	if len(r.data) < 4 {
		return nil, errors.New("the record is cut short; it needs flags, protocol, algorithm and key")
	}
	flags, flagsErr := number("flags field", r.data[0], 16)
	protocol, protocolErr := number("protocol", r.data[1], 8)
	algorithm, algorithmErr := algorithmNumber(r.data[2])
	material, materialErr := decodeBase64("key", strings.Join(r.data[3:], ""))
	return &dns.DNSKEY{
		Hdr: r.header, Flags: flags, Protocol: uint8(protocol), Algorithm: algorithm,
		PublicKey: base64.StdEncoding.EncodeToString(material),
	}, cmp.Or(flagsErr, protocolErr, algorithmErr, materialErr)
}

// decodeBase64 insists on padding, the only sign of a value that was cut short.
func decodeBase64(field, text string) ([]byte, error) {
	data, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		return nil, errors.New("the " + field + " is not base64; was it copied whole?")
	}
	return data, nil
}
