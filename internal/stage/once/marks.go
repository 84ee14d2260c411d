package once

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// signatureMarks returns the marks that identify a replay of a signed update. The digests must not
// change, since replicas of other releases look for them.
func (u Update) signatureMarks() (marks []replay.Mark) {
	const inclusive = time.Second // A window includes all of its last second.
	if record := u.TSIG(); record != nil {
		marks = append(marks, replay.Mark{Digest: record.Digest(), Until: record.NotAfter().Add(inclusive)})
	}
	for _, proof := range u.Proofs() {
		s := proof.Signature
		if s.NotAfter.IsZero() { // A device without a clock renews with the same bytes.
			continue
		}
		until := s.NotAfter.Add(inclusive)
		marks = append(marks, replay.Mark{Digest: proof.Digest(), Until: until})
		if m := u.Message(); m.Scheme == wire.SIGZERO {
			// Anyone who has seen a co-signed update can send it once with each signature alone. Those
			// copies share no signature, but they do share their body and its time.
			signedAt := binary.BigEndian.AppendUint64(nil, uint64(s.NotBefore.Unix()+s.NotAfter.Unix())/2)
			marks = append(marks, replay.Mark{Digest: digest("cosigned", signedAt, m.AppendCovered(nil, s.OriginalID)), Until: until, Shared: true})
		}
	}
	return marks
}

func digest(kind string, detail, msg []byte) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat([]byte(kind), detail, msg))
}
