package server

import (
	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/stage/digest"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/validate"
)

// digestRoom returns the memory for checking transfers, which outlasts a reload.
func (u *Upstreams) digestRoom() *budget.Shares {
	if size := int(u.settings.TransferDigestMemory); u.validation.digestRoom == nil {
		u.validation.digestRoom = budget.NewShares(size, size)
	}
	return u.validation.digestRoom
}

// newProvers returns all that the settings turn on, for a generation. validator may be nil.
func (u *Upstreams) newProvers(files *config.Files, validator *validate.Stage) *prove.Set {
	s, set := u.settings, new(prove.Set)
	if s.ValidatesAnswers() {
		set.Provers, set.OwnAD = append(set.Provers, validator), true
	}
	if s.ChecksDigests() {
		digests := &digest.Checker{Require: s.TransferDigest == "require", Room: u.digestRoom()}
		if validator != nil {
			digests.Prove = validator.Digests
		}
		set.Checkers = append(set.Checkers, digests)
	}
	u.addSimple(set, files)
	if u.owners != nil { // It comes last, since it stands before all the others.
		u.owners.Wrap(set)
	}
	return set
}
