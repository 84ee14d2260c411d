package server

import (
	"context"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
)

// recentImport is how long after an import a proxy that starts still logs it.
const recentImport = time.Hour

// logImports takes the imports that it returned the last time, and logs the others.
func (s *Server) logImports(known []keylist.Import) []keylist.Import {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	imports, err := s.store.Keys().Imports(ctx)
	if err != nil {
		return known // The next examination tries again.
	}
	for _, im := range imports {
		if !slices.Contains(known, im) && time.Since(im.Time) < recentImport {
			s.log.Info().Time("imported", im.Time).Time("exported", im.Exported).Bool("complete", im.Complete).
				Int("names", im.Names).Int("revocations", im.Revocations).Int("marks", im.Marks).Msg("an operator has imported state")
		}
	}
	return imports
}
