package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
)

const (
	storeSubject = "replay store"
	// storeTimeout is longer than a proxy's own examination, so that its error reaches us.
	storeTimeout = 10 * time.Second

	fixStateDir = "make STATE_DIR a folder that has free space, and that the proxy's user can write to"
)

func (c *checker) replayStore(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if c.settings.UsesStateFile(c.files) {
		c.stateFile(ctx)
		return
	}
	opened := c.openStore()
	if opened == nil {
		return
	}
	defer opened.Close()
	if opened.Volatile() {
		c.memoryStore(ctx)
		return
	}
	if err := opened.Ping(ctx); err != nil {
		c.failWithRemedy(storeSubject, err, "start Redis, or point REPLAY_STORE at a Redis primary that accepts our writes")
		return
	}
	c.ok(storeSubject, store.Describe(c.settings.ReplayStore))
	if c.settings.KeepsNames(c.files) {
		c.ledger(ctx, opened)
	}
	if c.sharesLedger(ctx, opened) {
		c.warn(storeSubject, server.SharedLedger)
	}
	warnings, _ := opened.Audit(ctx)
	for _, warning := range warnings {
		c.warn(storeSubject, warning)
	}
}

// openStore returns nil if it has reported a failure.
func (c *checker) openStore() *store.Store {
	opened, err := c.settings.OpenStore(func() *config.Files { return c.files }, nil)
	if err != nil {
		c.fail(storeSubject, err.Error(), "set REPLAY_STORE to memory, or to the URL of a Redis")
	}
	return opened
}

// sharesLedger reports whether a gateway with other upstreams uses a ledger that has names in it, or
// that is to have ours. It announces nothing, since these settings may never be used.
func (c *checker) sharesLedger(ctx context.Context, opened *store.Store) bool {
	if others, _ := opened.Announce(ctx, c.settings.Primaries(), 0); !others { // The store has just answered.
		return false
	}
	names, _, _ := opened.Ledger().Count(ctx)
	return names > 0 || c.settings.KeepsNames(c.files)
}

// failWithRemedy uses otherFix for an error that has none of its own.
func (c *checker) failWithRemedy(subject string, err error, otherFix string) {
	cause, fix := remedy.Split(err)
	c.fail(subject, cause, cmp.Or(printable.ASCII(fix), otherFix))
}

func (c *checker) ledger(ctx context.Context, opened *store.Store) {
	const subject = "leases"
	names, usage, err := opened.Ledger().Count(ctx)
	switch err = cmp.Or(err, opened.ProbeLedger(ctx)); {
	case err != nil:
		c.failWithRemedy(subject, err, "allow our Redis user the commands in docs/reference/redis.md#what-redis-needs, and run one release on all replicas")
	case usage >= c.settings.MaxNames:
		c.warn(subject, fmt.Sprintf("%d names are held, and no more can be taken; raise MAX_NAMES", names))
	default:
		c.ok(subject, "they can be stored; the store has "+plural.Of(names, "name"))
	}
}

func (c *checker) memoryStore(ctx context.Context) {
	if asked, fault := c.scrapeStore(ctx); fault != nil {
		c.failWithRemedy(storeSubject, fault, "")
	} else {
		c.ok(storeSubject, store.Describe(c.settings.ReplayStore)+c.unlessAsked(asked))
	}
	if c.files.Policy.GrantsSignedUpdates() {
		c.warn(storeSubject, server.ForgetfulStore)
	}
}

// stateFile asks a running proxy first. Only the proxy knows how full its file is, and whether
// the one in the folder is the one that it writes to.
func (c *checker) stateFile(ctx context.Context) {
	dir, path := c.settings.StateDir, statefile.Path(c.settings.StateDir)
	fault, askErr := control.Remote{StateDir: dir}.ExamineStore(ctx)
	switch {
	case errors.Is(askErr, context.DeadlineExceeded):
		c.fail(storeSubject, askErr.Error(), "see whether its process is stopped, or the disk of STATE_DIR has stalled")
		return
	case askErr != nil: // If STATE_DIR was moved, so was the socket.
		var scraped bool
		if scraped, fault = c.scrapeStore(ctx); scraped {
			askErr = nil
		}
	}
	locked, err := statefile.Inspect(dir)
	if err == nil && !locked && c.settings.KeepsNames(c.files) {
		err = statefile.InspectRoom(dir, int(c.settings.StateMaxSize))
	}
	switch err = cmp.Or(fault, err); {
	case errors.Is(err, statefile.ErrCrowded):
		c.warn(storeSubject, server.CrowdedLedger)
	case err != nil:
		c.failWithRemedy(storeSubject, err, fixStateDir)
	case locked && askErr != nil:
		c.warn(storeSubject, fmt.Sprintf("a running proxy has %s open, but cannot be asked whether it can write there: %v", path, askErr))
	case locked:
		c.ok(storeSubject, path+", which a running proxy has open")
	default:
		if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
			path += ", which does not exist yet"
		}
		c.ok(storeSubject, path+c.unlessAsked(askErr == nil))
	}
}

// unlessAsked ends a line that would otherwise seem to vouch for a running proxy's store.
func (c *checker) unlessAsked(asked bool) string {
	switch {
	case asked:
		return ""
	case c.settings.HTTPListen == "":
		return "; no running proxy could be asked, since HTTP_LISTEN is not set"
	}
	return "; no running proxy could be asked at HTTP_LISTEN"
}
