package keylist

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// filePrefix sets the texts apart in [statefile.Counts]. They have no bucket of their own, since the
// second release refuses a file with a bucket that it does not know.
const filePrefix = "k"

// Local is the Backend of a single process. Its zero value is empty, and in memory.
type Local struct {
	mu    sync.Mutex
	texts map[string]string
	file  atomic.Pointer[statefile.File]
}

// Persist makes l use a state file from now on.
func (l *Local) Persist(file *statefile.File) { l.file.Store(file) }

func (l *Local) get(_ context.Context, names ...string) ([]string, error) {
	texts := make([]string, len(names))
	if file := l.file.Load(); file != nil {
		err := file.View(func(r statefile.Reader) error {
			for i, name := range names {
				texts[i] = readText(r, name)
			}
			return nil
		})
		return texts, storeerr.FromFile(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, name := range names {
		texts[i] = l.texts[name]
	}
	return texts, nil
}

func readText(r statefile.Reader, name string) string {
	return string(r.Get(statefile.Counts, []byte(filePrefix+name)))
}

func (l *Local) swap(ctx context.Context, s swap) error {
	if file := l.file.Load(); file != nil {
		return swapInFile(ctx, file, s)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.texts[s.guard] != s.was {
		return errConflict
	}
	if l.texts == nil {
		l.texts = map[string]string{}
	}
	maps.Copy(l.texts, s.texts)
	return nil
}

func swapInFile(ctx context.Context, file *statefile.File, s swap) error {
	write := file.Update
	if s.urgent {
		write = file.Amend
	}
	err := write(ctx, func(r statefile.Reader) (changes []statefile.Change, err error) {
		if readText(r, s.guard) != s.was {
			return nil, errConflict
		}
		for name, text := range s.texts {
			c := statefile.Change{Bucket: statefile.Counts, Expiry: statefile.Never, Key: []byte(filePrefix + name)}
			if text != "" {
				c.Value = []byte(text)
			}
			changes = append(changes, c)
		}
		return changes, nil
	})
	if errors.Is(err, errConflict) {
		return err
	}
	return storeerr.FromFile(err)
}
