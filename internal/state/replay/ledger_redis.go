package replay

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed" // For the scripts.
	"encoding/binary"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// The ledger's keys. An access list that was written for marks alone can ask whether they
// exist, so it serves until there is an entry.
const (
	ledgerKey     = updatePrefix + "ledger"
	dueIndexKey   = ledgerKey + ":due"
	receiptPrefix = ledgerKey + ":saved:"
)

var (
	//go:embed ledger.lua
	ledgerSource string
	//go:embed read.lua
	readSource string
	//go:embed save.lua
	saveSource string

	readScript = redis.NewScript(ledgerSource + readSource)
	saveScript = redis.NewScript(ledgerSource + saveSource)
)

// read returns the two strings that a reply of read.lua begins with, and the entries after them.
func (s *redisStore) read(ctx context.Context, args ...any) (head [2]string, entries []Entry, err error) {
	reply, err := s.run(ctx, readScript, []string{ledgerKey, dueIndexKey}, args...).StringSlice()
	if err != nil {
		return head, nil, s.explain(err)
	}
	if len(reply) < len(head) || len(reply)%2 != 0 {
		return head, nil, errNonsense
	}
	for i := len(head); i < len(reply); i += 2 {
		e := Entry{Name: reply[i]}
		if record := reply[i+1]; record != "" {
			if e, err = parseEntry(e.Name, []byte(record)); err != nil {
				return head, nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
			}
		}
		entries = append(entries, e)
	}
	return [2]string(reply), entries, nil
}

func (s *redisStore) Load(ctx context.Context, names []string) ([]Entry, error) {
	args := []any{"load"}
	for _, name := range names {
		args = append(args, name)
	}
	_, entries, err := s.read(ctx, args...)
	if err == nil && len(entries) != len(names) {
		return nil, errNonsense
	}
	return entries, err
}

func (s *redisStore) Due(ctx context.Context, by time.Time, limit int) ([]Entry, error) {
	_, entries, err := s.read(ctx, "due", by.UnixMilli(), max(limit, 0))
	return entries, err
}

func (s *redisStore) Entries(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		const start = "0"
		cursor, seen := start, map[string]bool{} // A scan can return a field twice.
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			head, found, err := s.read(ctx, "scan", cursor, listBatch)
			for _, e := range found {
				if !seen[e.Name] {
					seen[e.Name], batch = true, append(batch, e)
				}
			}
			cursor = head[0]
			return batch, cursor != start, err
		})
	}
}

func (s *redisStore) Held(ctx context.Context) (entries, total int, err error) {
	head, _, err := s.read(ctx, "held")
	if err != nil {
		return 0, 0, err
	}
	entries, err = strconv.Atoi(head[0])
	total, totalErr := strconv.Atoi(head[1])
	if err != nil || totalErr != nil {
		return 0, 0, errNonsense
	}
	return entries, total, nil
}

func (s *redisStore) Save(ctx context.Context, entries []Entry, limits Limits) error {
	return save(entries, func(revisions []revision) error {
		args := []any{s.receiptLife.Milliseconds(), limits.Total, len(limits.Accounts)}
		for account, most := range limits.Accounts {
			args = append(args, account, most)
		}
		for _, r := range revisions {
			var record []byte
			if r.Version != 0 {
				record = r.record()
			}
			args = append(args, r.Name, binary.BigEndian.AppendUint64(nil, r.replaces), record, dueMillis(r.Due))
		}
		result, unreplicated := s.runReplicated(ctx, saveScript, []string{ledgerKey, dueIndexKey, receiptPrefix + rand.Text()}, args...)
		reply, err := result.Text()
		switch account, quota := strings.CutPrefix(reply, "quota "); {
		case err != nil:
			return s.explain(err)
		case reply == "saved":
			return unreplicated
		case reply == "conflict":
			return ErrConflict
		case quota:
			return &QuotaError{Account: account}
		}
		return errNonsense
	})
}

// ProbeLedger checks that a Redis server lets us read and write the ledger, and leaves that
// as it is. Of a state file, it checks that the ledger may grow.
func ProbeLedger(ctx context.Context, store Store) error {
	if local, ok := store.(*memory); ok && local.file() != nil {
		return fileError(local.file().Crowded())
	}
	s, ok := store.(*redisStore)
	if !ok {
		return nil
	}
	_, _, err := s.read(ctx, "probe")
	return cmp.Or(err, s.Save(ctx, []Entry{{Name: rand.Text()}}, Limits{}))
}
