package check

import (
	"cmp"
	"context"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

const storeSubject = "replay store"

func (c *checker) replayStore(ctx context.Context) {
	if c.settings.UsesStateFile(c.files) {
		c.stateFile()
		return
	}
	store, err := c.settings.OpenStore(func() *config.Files { return c.files })
	if err != nil {
		c.fail(storeSubject, err.Error(), "set REPLAY_STORE to memory, or to the URL of a Redis")
		return
	}
	defer store.Close()
	ctx, cancel := context.WithTimeout(ctx, c.settings.UpstreamTimeout)
	defer cancel()
	if err := store.Ping(ctx); err != nil {
		c.fail(storeSubject, err.Error(), "start Redis, or mend REPLAY_STORE so that it leads to a primary that takes our writes; "+
			"until then no update is forwarded")
		return
	}
	c.ok(storeSubject, replay.Describe(c.settings.ReplayStore))
	if c.settings.KeepsNames(c.files) {
		c.ledger(ctx, store)
	}
	warnings, _ := replay.Audit(ctx, store)
	for _, warning := range warnings {
		c.warn(storeSubject, warning)
	}
	if c.files.Policy.GrantsSignedUpdates() && replay.Volatile(store) {
		c.warn(storeSubject, server.ForgetfulStore)
	}
}

func (c *checker) ledger(ctx context.Context, store replay.Store) {
	const subject = "leases"
	names, usage, err := store.Held(ctx)
	switch err = cmp.Or(err, replay.ProbeLedger(ctx, store)); {
	case err != nil:
		c.fail(subject, err.Error(), "give our Redis user the commands that docs/state.md lists for leases, and run one release on all replicas")
	case usage >= c.settings.MaxNames:
		c.warn(subject, fmt.Sprintf("%d names are held, and no more can be taken; raise MAX_NAMES", names))
	default:
		c.ok(subject, fmt.Sprintf("they can be stored; %d names are held", names))
	}
}

func (c *checker) stateFile() {
	path := statefile.Path(c.settings.StateDir)
	switch held, err := statefile.Inspect(c.settings.StateDir); {
	case err != nil:
		c.fail(storeSubject, err.Error(), "mend that; STATE_DIR must be a folder with room, which the proxy's user can write to")
	case held:
		c.ok(storeSubject, path+", which a running proxy holds")
	default:
		c.ok(storeSubject, path)
	}
}
