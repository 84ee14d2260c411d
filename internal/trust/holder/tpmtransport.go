package holder

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// A reply begins with a tag, its size and its code.
const tpmSizeAt, tpmCodeAt, tpmHeaderSize = 2, 6, 10

// wholeReplies makes each Read of a stream return one whole reply, as a device does and the
// library expects.
type wholeReplies struct{ io.ReadWriter }

func (s wholeReplies) Read(buf []byte) (int, error) {
	if _, err := io.ReadFull(s.ReadWriter, buf[:tpmHeaderSize]); err != nil {
		return 0, err
	}
	size := binary.BigEndian.Uint32(buf[tpmSizeAt:])
	if size < tpmHeaderSize || uint64(size) > uint64(len(buf)) {
		return 0, errors.New("its reply has an impossible size")
	}
	n, err := io.ReadFull(s.ReadWriter, buf[tpmHeaderSize:size])
	return tpmHeaderSize + n, err
}

// retryCodes are the codes with which a TPM asks for the same command again, as it does while
// it tests an algorithm before its first use.
var retryCodes = []tpm2.TPMRC{tpm2.TPMRCTesting, tpm2.TPMRCYielded}

// A retryingTPM repeats such commands until ctx ends. The library does so only for
// TPM_RC_RETRY, and after two seconds of that returns neither a reply nor an error.
type retryingTPM struct {
	transport.TPM
	ctx context.Context
}

func (t retryingTPM) Send(command []byte) ([]byte, error) {
	const longestPause = 100 * time.Millisecond
	for pause := time.Millisecond; ; pause = min(2*pause, longestPause) {
		reply, err := t.TPM.Send(command)
		if err != nil || len(reply) >= tpmHeaderSize && !slices.Contains(retryCodes, tpm2.TPMRC(binary.BigEndian.Uint32(reply[tpmCodeAt:]))) {
			return reply, err
		}
		select {
		case <-time.After(pause):
		case <-t.ctx.Done():
			return nil, t.ctx.Err()
		}
	}
}
