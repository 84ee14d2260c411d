package keylist

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// format begins every text.
const format = "1 "

// A list has 256 pages, so that a change rewrites little, and a version that changes with any page.
// Plain texts need no Redis command that marks do not, so every access list allows a revocation.
type list[Row interface{ page() byte }] struct {
	backend Backend
	name    string
	urgent  bool
}

var allPages = func() (pages []byte) {
	for page := range math.MaxUint8 + 1 {
		pages = append(pages, byte(page))
	}
	return pages
}()

// byPage sorts rows into their pages, and returns the numbers of those too.
func byPage[Row interface{ page() byte }](rows []Row) (pages []byte, sorted map[byte][]Row) {
	sorted = map[byte][]Row{}
	for _, row := range rows {
		page := row.page()
		if sorted[page] == nil {
			pages = append(pages, page)
		}
		sorted[page] = append(sorted[page], row)
	}
	return pages, sorted
}

func (l list[Row]) pageName(page byte) string { return fmt.Sprintf("%s:%02x", l.name, page) }

// version is empty for a list that was never written.
func (l list[Row]) version(ctx context.Context) (string, error) {
	texts, err := l.backend.get(ctx, l.name)
	if err != nil {
		return "", err
	}
	return texts[0], nil
}

func (l list[Row]) load(ctx context.Context, pages []byte) (version string, texts []string, err error) {
	names := []string{l.name}
	for _, page := range pages {
		names = append(names, l.pageName(page))
	}
	if texts, err = l.backend.get(ctx, names...); err != nil {
		return "", nil, err
	}
	return texts[0], texts[1:], nil
}

// all returns the rows. A page that cannot be read gives an error, but hides no other.
func (l list[Row]) all(ctx context.Context) (version string, rows []Row, err error) {
	version, texts, err := l.load(ctx, allPages)
	for page, text := range texts {
		more, pageErr := l.decode(byte(page), text)
		if rows = append(rows, more...); err == nil {
			err = pageErr
		}
	}
	return version, rows, err
}

func (l list[Row]) decode(page byte, text string) (rows []Row, err error) {
	if text == "" {
		return nil, nil
	}
	array, known := strings.CutPrefix(text, format)
	if !known || json.Unmarshal([]byte(array), &rows) != nil || slices.ContainsFunc(rows, func(r Row) bool { return r.page() != page }) {
		return nil, remedy.With(fmt.Errorf("%w: its list of keys %q is damaged, or of an unknown version", storeerr.ErrUnavailable, l.pageName(page)),
			"run one release on all replicas")
	}
	return rows, nil
}

// edit replaces some pages with what change makes of them, all or none. If another writer comes
// between, it starts again, and calls begin each time.
func (l list[Row]) edit(ctx context.Context, pages []byte, begin func(), change func(page byte, rows []Row) ([]Row, error)) error {
	for {
		begin()
		err := l.tryEdit(ctx, pages, change)
		if !errors.Is(err, errConflict) {
			return err
		}
		if ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
	}
}

func (l list[Row]) tryEdit(ctx context.Context, pages []byte, change func(page byte, rows []Row) ([]Row, error)) error {
	version, texts, err := l.load(ctx, pages)
	if err != nil {
		return err
	}
	changed := map[string]string{}
	for i, page := range pages {
		rows, err := l.decode(page, texts[i])
		if err == nil {
			rows, err = change(page, rows)
		}
		if err != nil {
			return err
		}
		text, err := encode(rows)
		if err != nil {
			return err
		}
		if text != texts[i] {
			changed[l.pageName(page)] = text
		}
	}
	if len(changed) == 0 {
		return nil
	}
	changed[l.name] = format + rand.Text()
	return l.backend.swap(ctx, swap{guard: l.name, was: version, texts: changed, urgent: l.urgent})
}

func encode[Row any](rows []Row) (string, error) {
	if len(rows) == 0 {
		return "", nil
	}
	array, err := json.Marshal(rows)
	return format + string(array), err
}
