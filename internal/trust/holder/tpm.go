package holder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// defaultTPM is Linux's resource manager, through which programs share the TPM.
const defaultTPM = "/dev/tpmrm0"

// ErrForeign is wrapped by the error for a blob that this TPM cannot open. Unlike a
// holder's other failures, it is permanent.
var ErrForeign = errors.New(`the key was made by another TPM, or before this one was cleared; make a new key here with "sig0proxy keygen --tpm"`)

// parentTemplate yields the same storage key every time, from the owner's seed, so that
// nothing has to be kept in the TPM. It is the one of draft-bottomley-tpm2-keys.
var parentTemplate = func() tpm2.TPMTPublic {
	template := tpm2.ECCSRKTemplate
	template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{})
	return template
}()

// signingAttributes are those of a key that is made in the TPM and can never leave it.
var signingAttributes = tpm2.TPMAObject{
	FixedTPM: true, FixedParent: true, SensitiveDataOrigin: true, UserWithAuth: true, NoDA: true, SignEncrypt: true,
}

// A localTPM is a TPM 2.0, or an emulator's socket.
type localTPM struct {
	path string
	// busy has a token while a session lasts.
	busy chan struct{}
}

func (p Paths) tpm() localTPM { return localTPM{cmp.Or(p.TPM, defaultTPM), make(chan struct{}, 1)} }

func (t localTPM) String() string { return "the TPM at " + t.path }

// session runs work, and gives up on it when ctx ends. A command to a device cannot be
// interrupted, so work has a goroutine of its own. The next session waits for that.
func (t localTPM) session(ctx context.Context, work func(transport.TPM) error) error {
	select {
	case t.busy <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	var err error
	done := make(chan error, 1)
	go func() {
		defer func() { <-t.busy }()
		done <- panics.Forward(func() {
			err = t.connect(ctx, func(tpm transport.TPM) error { return explainTPM(retryIfFull(tpm, work)) })
		})
	}()
	select {
	case panicked := <-done:
		if panicked != nil {
			panic(panicked)
		}
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// retryIfFull runs work again if objects left by broken sessions had filled the TPM.
func retryIfFull(tpm transport.TPM, work func(transport.TPM) error) error {
	err := work(tpm)
	if errors.Is(err, tpm2.TPMRCObjectMemory) {
		flushLeftovers(tpm)
		err = work(tpm)
	}
	return err
}

func (t localTPM) connect(ctx context.Context, talk func(transport.TPM) error) error {
	const setting = "HOST_KEY_TPM"
	over := func(rw io.ReadWriter) error { return talk(retryingTPM{transport.FromReadWriter(rw), ctx}) }
	switch info, err := os.Stat(t.path); {
	case err != nil:
		return unreachable(err, setting)
	case info.Mode()&fs.ModeSocket != 0:
		return withSocket(ctx, t.path, setting, func(conn net.Conn) error { return over(wholeReplies{conn}) })
	case info.Mode()&fs.ModeCharDevice == 0: // A command would overwrite a file or a disk.
		return errors.New("it is neither a character device nor a socket; correct " + setting)
	}
	file, err := os.OpenFile(t.path, os.O_RDWR, 0)
	if err != nil {
		return unreachable(err, setting)
	}
	defer file.Close()
	return over(file)
}

func explainTPM(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, tpm2.TPMRCIntegrity):
		return ErrForeign
	case errors.Is(err, tpm2.TPMRCBadAuth), errors.Is(err, tpm2.TPMRCAuthFail):
		return errors.New("its owner hierarchy has a password; remove that, or reach the TPM through a PKCS#11 module and an SSH agent")
	case errors.Is(err, tpm2.TPMRCInitialize):
		return errors.New(`it has not been started; give swtpm "--flags not-need-init,startup-clear"`)
	case errors.Is(err, tpm2.TPMRCCurve), errors.Is(err, tpm2.TPMRCHash):
		return errors.New("it does not have this algorithm; use ECDSAP256SHA256")
	}
	return fmt.Errorf("%w; check that it is a TPM 2.0 in working order", err)
}

// withParent loads the storage key while work runs.
func withParent(tpm transport.TPM, work func(parent tpm2.NamedHandle) error) error {
	parent, err := tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(parentTemplate)}.Execute(tpm)
	if err != nil {
		return err
	}
	defer flush(tpm, parent.ObjectHandle)
	return work(tpm2.NamedHandle{Handle: parent.ObjectHandle, Name: parent.Name})
}

func flush(tpm transport.TPM, handle tpm2.TPMHandle) {
	_, _ = tpm2.FlushContext{FlushHandle: handle}.Execute(tpm) // If this fails, flushLeftovers removes it later.
}

// flushLeftovers unloads what broken sessions have left. A TPM may have room for only
// three objects, and without a resource manager nobody else clears up.
func flushLeftovers(tpm transport.TPM) {
	const firstTransient, most = uint32(tpm2.TPMHTTransient) << 24, 64
	answer, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: firstTransient, PropertyCount: most}.Execute(tpm)
	if err != nil {
		return
	}
	loaded, err := answer.CapabilityData.Data.Handles()
	if err != nil {
		return
	}
	for _, handle := range loaded.Handle {
		object, err := tpm2.ReadPublic{ObjectHandle: handle}.Execute(tpm)
		if err != nil {
			continue
		}
		public, err := object.OutPublic.Contents()
		if err == nil && (public.ObjectAttributes == signingAttributes || public.ObjectAttributes == parentTemplate.ObjectAttributes) {
			flush(tpm, handle)
		}
	}
}
