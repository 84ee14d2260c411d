package keylist

import (
	"context"
	"time"
)

// maxImports is how many of the last imports are kept.
const maxImports = 16

// An Import says what "state import" has stored. The command may have gone straight to the store, so
// this is how each replica learns of it.
type Import struct {
	// Time is when it ended, and Exported the time of its export.
	Time        time.Time `json:"time"`
	Exported    time.Time `json:"exported"`
	Names       int       `json:"names"`
	Revocations int       `json:"revocations"`
	Marks       int       `json:"marks"`
	Complete    bool      `json:"complete"`
}

// All imports are on one page.
var importPages = []byte{0}

func (Import) page() byte { return importPages[0] }

// Imports returns the last imports, oldest first.
func (l *Lists) Imports(ctx context.Context) ([]Import, error) {
	_, texts, err := l.imports.load(ctx, importPages)
	if err != nil {
		return nil, err
	}
	return l.imports.decode(importPages[0], texts[0])
}

// AddImport appends to them.
func (l *Lists) AddImport(ctx context.Context, im Import) error {
	im.Time, im.Exported = im.Time.UTC(), im.Exported.UTC()
	return l.imports.edit(ctx, importPages, func() {}, func(_ byte, rows []Import) ([]Import, error) {
		rows = append(rows, im)
		return rows[max(0, len(rows)-maxImports):], nil
	})
}
