package once

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/replay"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// foldWindow is how long copies of an unsigned datagram count as one update.
const foldWindow = 5 * time.Second

// marks returns what a repeat of the update is known by. Replicas of other releases look
// for the same digests.
func (u Update) marks() (marks []replay.Mark) {
	const inclusive = time.Second // A window includes all of its last second.
	m := u.Message()
	if u.Class() == auth.Unsigned && !u.Proven {
		// Without the port: some clients retransmit from a new socket.
		addr := u.Source.As16()
		marks = append(marks, replay.Mark{Digest: digest("unsigned", addr[:], m.Bytes), Until: u.Arrived().Add(foldWindow)})
	}
	if record := u.TSIG(); record != nil {
		marks = append(marks, replay.Mark{Digest: record.Digest(), Until: record.NotAfter().Add(inclusive)})
	}
	for _, proof := range u.Proofs() {
		s := proof.Signature
		until := s.NotAfter.Add(inclusive)
		marks = append(marks, replay.Mark{Digest: proof.Digest(), Until: until})
		if m.Scheme == wire.SIGZERO {
			// Whoever holds a co-signed update can send it once with each signature alone.
			// Those copies share no signature, but they do share their body and its time.
			signedAt := binary.BigEndian.AppendUint64(nil, uint64(s.NotBefore.Unix()+s.NotAfter.Unix())/2)
			marks = append(marks, replay.Mark{Digest: digest("cosigned", signedAt, m.AppendCovered(nil, s.OriginalID)), Until: until})
		}
	}
	return marks
}

func digest(kind string, detail, msg []byte) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat([]byte(kind), detail, msg))
}
