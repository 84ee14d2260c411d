package holder

import (
	"context"
	"crypto"
	"encoding/asn1"
	"fmt"
	"math/big"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	tpmCurves = map[sigzero.Algorithm]tpm2.TPMECCCurve{sigzero.ECDSAP256SHA256: tpm2.TPMECCNistP256, sigzero.ECDSAP384SHA384: tpm2.TPMECCNistP384}
	tpmHashes = map[crypto.Hash]tpm2.TPMIAlgHash{crypto.SHA256: tpm2.TPMAlgSHA256, crypto.SHA384: tpm2.TPMAlgSHA384}
)

// TPMHas reports whether a key in a TPM can be for an algorithm.
func TPMHas(algorithm sigzero.Algorithm) bool {
	_, ok := tpmCurves[algorithm]
	return ok
}

// NewTPMKey makes a key in the TPM, for an algorithm that [TPMHas]. The TPM stores nothing.
func (p Paths) NewTPMKey(ctx context.Context, name string, flags uint16, algorithm sigzero.Algorithm) (*keyfile.TPMKey, error) {
	template := tpm2.New2B(tpm2.TPMTPublic{
		Type: tpm2.TPMAlgECC, NameAlg: tpm2.TPMAlgSHA256, ObjectAttributes: signingAttributes,
		Parameters: tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{CurveID: tpmCurves[algorithm]}),
	})
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var made *tpm2.CreateResponse
	device := p.tpm()
	err := device.session(ctx, func(tpm transport.TPM) error {
		return withParent(tpm, func(parent tpm2.NamedHandle) (err error) {
			made, err = tpm2.Create{ParentHandle: parent, InPublic: template}.Execute(tpm)
			return err
		})
	})
	if err != nil {
		return nil, holderError(ctx, device, err)
	}
	public, _, err := describe(&made.OutPublic)
	if err != nil {
		return nil, err
	}
	record, err := sigzero.NewPublicKey(name, flags, algorithm, public)
	if err != nil {
		return nil, err
	}
	return &keyfile.TPMKey{Record: record, Public: tpm2.Marshal(made.OutPublic), Private: tpm2.Marshal(made.OutPrivate)}, nil
}

// describe returns the key in a public area, and its TPM object name.
func describe(area *tpm2.TPM2BPublic) (crypto.PublicKey, *tpm2.TPM2BName, error) {
	contents, err := area.Contents()
	if err != nil {
		return nil, nil, err
	}
	key, err := tpm2.Pub(*contents)
	if err != nil {
		return nil, nil, err
	}
	name, err := tpm2.ObjectName(contents)
	return key, name, err
}

// A tpmKey is a device.
type tpmKey struct {
	localTPM
	public  tpm2.TPM2BPublic
	private tpm2.TPM2BPrivate
	name    tpm2.TPM2BName
	// saved avoids deriving the parent key again, until the TPM is reset. Only the TPM can
	// read it. Use it only inside a session.
	saved *tpm2.TPMSContext
}

func (p Paths) openInTPM(file, name string) (*Key, error) {
	blob, err := keyfile.ReadTPMKey(file, name)
	if err != nil {
		return nil, err
	}
	if algorithm := blob.Record.Algorithm(); !TPMHas(algorithm) {
		return nil, fmt.Errorf(`%s: a TPM cannot sign for %s; make a key with "sig0proxy keygen --tpm"`, file, algorithm)
	}
	damaged := fmt.Errorf("%s: the TPM's key is damaged, or is not that of the KEY record before it; restore the file", file)
	public, publicErr := tpm2.Unmarshal[tpm2.TPM2BPublic](blob.Public)
	private, privateErr := tpm2.Unmarshal[tpm2.TPM2BPrivate](blob.Private)
	if publicErr != nil || privateErr != nil {
		return nil, damaged
	}
	key, objectName, err := describe(public)
	if err != nil || !blob.Record.Holds(key) {
		return nil, damaged
	}
	device := &tpmKey{localTPM: p.tpm(), public: *public, private: *private, name: *objectName}
	return &Key{record: blob.Record, device: device, blob: string(blob.Public) + string(blob.Private)}, nil
}

func (k *tpmKey) find(ctx context.Context) error {
	return k.session(ctx, func(tpm transport.TPM) error {
		handle, err := k.load(tpm)
		if err == nil {
			flush(tpm, handle)
		}
		return err
	})
}

func (k *tpmKey) sign(ctx context.Context, message []byte, hash crypto.Hash) ([]byte, error) {
	command := tpm2.Sign{
		Digest: tpm2.TPM2BDigest{Buffer: digest(hash, message)},
		InScheme: tpm2.TPMTSigScheme{
			Scheme: tpm2.TPMAlgECDSA, Details: tpm2.NewTPMUSigScheme(tpm2.TPMAlgECDSA, &tpm2.TPMSSchemeHash{HashAlg: tpmHashes[hash]}),
		},
		Validation: tpm2.TPMTTKHashCheck{Tag: tpm2.TPMSTHashCheck},
	}
	var pair *tpm2.TPMSSignatureECC
	err := k.session(ctx, func(tpm transport.TPM) error {
		handle, err := k.load(tpm)
		if err != nil {
			return err
		}
		defer flush(tpm, handle)
		command.KeyHandle = tpm2.NamedHandle{Handle: handle, Name: k.name}
		answer, err := command.Execute(tpm)
		if err == nil {
			pair, err = answer.Signature.Signature.ECDSA()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return asn1.Marshal(struct{ R, S *big.Int }{new(big.Int).SetBytes(pair.SignatureR.Buffer), new(big.Int).SetBytes(pair.SignatureS.Buffer)})
}

// load puts the key in the TPM, until the caller flushes it.
func (k *tpmKey) load(tpm transport.TPM) (handle tpm2.TPMHandle, err error) {
	if k.saved != nil {
		if restored, err := (tpm2.ContextLoad{Context: *k.saved}).Execute(tpm); err == nil {
			return restored.LoadedHandle, nil
		}
	}
	err = withParent(tpm, func(parent tpm2.NamedHandle) error {
		loaded, err := tpm2.Load{ParentHandle: parent, InPublic: k.public, InPrivate: k.private}.Execute(tpm)
		if err == nil {
			handle = loaded.ObjectHandle
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	if saved, err := (tpm2.ContextSave{SaveHandle: handle}).Execute(tpm); err == nil {
		k.saved = &saved.Context
	}
	return handle, nil
}
