package server

import (
	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/stage/digest"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/validate"
)

// newProvers returns all that the settings turn on, for a generation. validator may be nil.
func (u *Upstreams) newProvers(validator *validate.Stage) *prove.Set {
	s, v, set := u.settings, &u.validation, new(prove.Set)
	if s.ValidatesAnswers() {
		set.Provers, set.OwnAD = append(set.Provers, validator), true
	}
	if s.ChecksDigests() {
		if v.digestRoom == nil {
			v.digestRoom = budget.NewShares(int(s.TransferDigestMemory), int(s.TransferDigestMemory))
		}
		digests := &digest.Checker{Require: s.TransferDigest == "require", Room: v.digestRoom}
		if validator != nil {
			digests.Prove = validator.Digests
		}
		set.Checkers = append(set.Checkers, digests)
	}
	return set
}
