package keyfile

import (
	"encoding/asn1"
	"encoding/pem"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	tpmLabel = "TSS2 PRIVATE KEY"
	// tpmOwner as a parent means the storage key that is derived from the owner's seed.
	tpmOwner = 0x40000001
)

var oidLoadableKey = asn1.ObjectIdentifier{2, 23, 133, 10, 1, 3}

// tpmKeyFile is the TPMKey of draft-bottomley-tpm2-keys, without a policy or a password.
type tpmKeyFile struct {
	Type            asn1.ObjectIdentifier
	EmptyAuth       bool `asn1:"optional,explicit,tag:0"`
	Parent          int64
	Public, Private []byte
}

// A TPMKey is a key that only the TPM which made it can use.
type TPMKey struct {
	Record *sigzero.PublicKey
	// Public and Private are a TPM2B_PUBLIC and a TPM2B_PRIVATE.
	Public, Private []byte
}

// WriteTPMKey is [WriteKeyPair] with a ".tpm" file in place of the ".private". That file
// has the KEY record too, so it is all that a signer needs.
func WriteTPMKey(dir string, key *TPMKey) (path string, err error) {
	der, err := asn1.Marshal(tpmKeyFile{oidLoadableKey, true, tpmOwner, key.Public, key.Private})
	if err != nil {
		return "", err
	}
	blob := pem.EncodeToMemory(&pem.Block{Type: tpmLabel, Bytes: der})
	return writeBoth(dir, key.Record, tpmSuffix, key.Record.String()+"\n"+string(blob))
}

// ReadTPMKey reads what [WriteTPMKey] wrote. name, if not empty, must be the key's.
func ReadTPMKey(path, name string) (*TPMKey, error) {
	const fix = `give the .tpm file that "sig0proxy keygen --tpm" wrote`
	owner, err := parseOwner(name)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	records, _, found := strings.Cut(text, "-----BEGIN "+tpmLabel)
	if !found || kindOf(records) != kindRecords {
		return nil, textfile.Errorf(path, 0, "this is not a KEY record followed by a TPM's key; %s", fix)
	}
	var file tpmKeyFile
	block, err := privateBlock(text)
	if err == nil {
		_, err = asn1.Unmarshal(block.Bytes, &file)
	}
	if err != nil || !file.Type.Equal(oidLoadableKey) || !file.EmptyAuth || file.Parent != tpmOwner {
		return nil, textfile.Errorf(path, 0, "the TPM's key is damaged, or needs a password, a policy or another parent; %s", fix)
	}
	record, err := parseOwnRecord(path, records, owner)
	if err != nil {
		return nil, err
	}
	return &TPMKey{record, file.Public, file.Private}, nil
}
