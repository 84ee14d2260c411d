package holder

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"testing"
	"testing/iotest"

	"github.com/google/go-tpm/tpm2"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func tpmReply(code tpm2.TPMRC) []byte {
	return binary.BigEndian.AppendUint32([]byte{0x80, 1, 0, 0, 0, tpmHeaderSize}, uint32(code))
}

func TestATPMCommandIsRetriedOnRequest(t *testing.T) {
	t.Parallel()
	tpm, value := holderKind{"swtpm", sigzero.ECDSAP256SHA256}.start(t)
	asked, excuses := 0, []tpm2.TPMRC{tpm2.TPMRCTesting, tpm2.TPMRCYielded, tpm2.TPMRCRetry}
	testpeer.NoError(t, useTwice(t, fakeHolder(t, func(request []byte) []byte {
		if asked++; asked%4 > 0 {
			return tpmReply(excuses[asked%4-1])
		}
		return relayTo(tpm)(request)
	}), value))

	ctx, cancel := context.WithCancel(t.Context())
	key := testpeer.Must(fakeHolder(t, func([]byte) []byte {
		cancel()
		return tpmReply(tpm2.TPMRCTesting)
	}).Open(value, ""))
	fails(t, key.find(ctx), "does not answer in time")
}

func TestATPMsReplyIsReadWhole(t *testing.T) {
	reply, buf := append([]byte{0x80, 1, 0, 0, 0, 12, 0, 0, 0, 0}, "ab"...), make([]byte, 20)
	read := func(stream []byte) ([]byte, error) {
		n, err := wholeReplies{struct {
			io.Reader
			io.Writer
		}{Reader: iotest.OneByteReader(bytes.NewReader(stream))}}.Read(buf)
		return buf[:n], err
	}
	if got, err := read(append(reply, "next"...)); err != nil || !bytes.Equal(got, reply) {
		t.Errorf("got %x, %v", got, err)
	}
	for _, bad := range [][]byte{reply[:11], {0x80, 1, 0, 0, 0, 9, 0, 0, 0, 0}, append([]byte{0x80, 1, 0, 0, 0, 21}, make([]byte, 15)...)} {
		if got, err := read(bad); err == nil {
			t.Errorf("%x is read as %x", bad, got)
		}
	}
}
