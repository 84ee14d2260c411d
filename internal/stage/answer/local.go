package answer

import (
	"github.com/sig0proxy/sig0proxy/internal/stage/localzone"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
)

// Local drafts the answer of a locally served zone that no upstream has.
func (w *Writer) Local(zone *localzone.Zone) Draft {
	w.out = zone.Answer(w.out, w.request())
	return w.draft(outcome.Local)
}
