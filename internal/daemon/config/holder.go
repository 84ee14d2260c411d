package config

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// shareOfRank is the part of MAX_IN_FLIGHT that may wait in each rank of the holder's
// queue. Requests wait in four ranks, so half is always left for those that need no holder.
const shareOfRank = 8

// KeyHolder is for a HOST_KEY that an SSH agent or a TPM holds.
type KeyHolder struct {
	HostKeyAgent   string        `env:"HOST_KEY_AGENT" help:"the SSH agent's socket, if HOST_KEY is agent:FILE (default: SSH_AUTH_SOCK)"`
	HostKeyTPM     string        `env:"HOST_KEY_TPM" help:"the TPM's device or socket, if HOST_KEY is tpm:FILE (default: /dev/tpmrm0)"`
	HostKeyTimeout time.Duration `env:"HOST_KEY_TIMEOUT" envDefault:"3s" zero:"refuse" help:"time for an agent or TPM to sign; also the longest that a signature waits in the queue"`
}

// hostKeyFile is HOST_KEY without its "agent:" or "tpm:".
func (s *Settings) hostKeyFile() string {
	file, _ := holder.Cut(s.HostKey)
	return file
}

// openHolderKey lets the proxy start, and a reload keep its key, while the agent or TPM is down.
// A reload changes to another key only if that key makes a test signature.
func (s *Settings) openHolderKey(current *Files) (*sigzero.PrivateKey, error) {
	key, err := holder.Paths{Agent: s.HostKeyAgent, TPM: s.HostKeyTPM}.Open(s.HostKey, s.HostKeyName)
	if err != nil {
		return nil, err
	}
	if queue := current.Holder(); queue != nil && queue.Key().Equal(key) {
		return current.HostKey, nil
	}
	queue := holder.NewQueue(key, s.HostKeyTimeout, s.MaxInFlight/shareOfRank)
	if err := queue.Check(context.Background()); errors.Is(err, holder.ErrForeign) || err != nil && current != nil {
		return nil, fmt.Errorf("%s: %w", s.hostKeyFile(), err)
	}
	return queue.For(holder.Ticket{Rank: holder.Handshake}), nil // TLS signs at this rank. Other users choose their own.
}

// Holder returns the queue of the host key's agent or TPM. It is nil if there is none, or f is nil.
func (f *Files) Holder() *holder.Queue {
	if f == nil {
		return nil
	}
	return holder.QueueOf(f.HostKey)
}
