package ledger

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	_ "embed" // For the scripts.
	"encoding/binary"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
)

// The ledger's keys. An access list that was written only for marks allows a test of whether they
// exist, so it keeps working until there is an entry.
const (
	plainKey = redisconn.KeyPrefix + "update:ledger"
	// namespacedKey comes before a namespace.
	namespacedKey = redisconn.KeyPrefix + "update:ledgers:"

	dueSuffix       = ":due"
	receiptSuffix   = ":saved:"
	upstreamsSuffix = ":upstreams"
	otherSuffix     = upstreamsSuffix + ":other"
)

// A namespace has no colon, or else its key could be one of another's with a suffix.
var namespacePattern = regexp.MustCompile(`^[A-Za-z0-9._-]{0,64}$`)

var (
	//go:embed ledger.lua
	ledgerSource string
	//go:embed read.lua
	readSource string
	//go:embed save.lua
	saveSource string
	//go:embed announce.lua
	announceSource string

	readScript     = redis.NewScript(ledgerSource + readSource)
	saveScript     = redis.NewScript(ledgerSource + saveSource)
	announceScript = redis.NewScript(announceSource)
)

// Redis is the Ledger that replicas share, in Redis or Valkey.
type Redis struct {
	conn *redisconn.Conn
	key  string
}

// CheckNamespace returns an error if [InRedis] cannot take a namespace.
func CheckNamespace(namespace string) error {
	if !namespacePattern.MatchString(namespace) {
		return fmt.Errorf("%q is not a namespace; use up to 64 letters, digits, dots, hyphens and underscores", namespace)
	}
	return nil
}

// InRedis returns a ledger in a Redis. Each namespace has its own, the empty one too.
func InRedis(conn *redisconn.Conn, namespace string) *Redis {
	if namespace == "" {
		return &Redis{conn, plainKey}
	}
	return &Redis{conn, namespacedKey + namespace}
}

// read returns the two strings that a reply of read.lua begins with, and the rows after them.
func (r *Redis) read(ctx context.Context, width int, args ...any) (head [2]string, rows [][]string, err error) {
	reply, err := r.conn.Run(ctx, readScript, []string{r.key, r.key + dueSuffix}, args...).StringSlice()
	if err != nil {
		return head, nil, r.conn.Explain(err)
	}
	if len(reply) < len(head) || (len(reply)-len(head))%width != 0 {
		return head, nil, redisconn.ErrNonsense
	}
	return [2]string(reply), slices.Collect(slices.Chunk(reply[len(head):], width)), nil
}

// readEntries is read for rows of a name and its record.
func (r *Redis) readEntries(ctx context.Context, args ...any) (head [2]string, entries []Entry, err error) {
	head, rows, err := r.read(ctx, 2, args...)
	for _, row := range rows {
		e := Entry{Name: row[0]}
		if record := row[1]; record != "" {
			e = parseEntry(e.Name, []byte(record))
		}
		entries = append(entries, e)
	}
	return head, entries, err
}

// Load is [Ledger.Load].
func (r *Redis) Load(ctx context.Context, names []string) ([]Entry, error) {
	args := []any{"load"}
	for _, name := range names {
		args = append(args, name)
	}
	_, entries, err := r.readEntries(ctx, args...)
	if err == nil && len(entries) != len(names) {
		return nil, redisconn.ErrNonsense
	}
	return entries, err
}

// Entries is [Ledger.Entries].
func (r *Redis) Entries(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		seen := map[string]bool{}
		for e, err := range r.Scan(ctx) {
			if (err != nil || !seen[e.Name]) && !yield(e, err) {
				return
			}
			seen[e.Name] = true
		}
	}
}

// Scan is [Ledger.Scan].
func (r *Redis) Scan(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		const start = "0"
		cursor := start
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			head, batch, err := r.readEntries(ctx, "scan", cursor, batchSize)
			cursor = head[0]
			return batch, cursor != start, err
		})
	}
}

// Count is [Ledger.Count].
func (r *Redis) Count(ctx context.Context) (entries, total int, err error) {
	head, _, err := r.readEntries(ctx, "held")
	if err != nil {
		return 0, 0, err
	}
	entries, err = strconv.Atoi(head[0])
	total, totalErr := strconv.Atoi(head[1])
	if err != nil || totalErr != nil {
		return 0, 0, redisconn.ErrNonsense
	}
	return entries, total, nil
}

// Save is [Ledger.Save].
func (r *Redis) Save(ctx context.Context, entries []Entry, limits Limits) error {
	return save(entries, func(revisions []revision) error {
		args := []any{r.conn.ReceiptLife.Milliseconds(), limits.Total, len(limits.Accounts)}
		for account, most := range limits.Accounts {
			args = append(args, account, most)
		}
		for _, next := range revisions {
			var record []byte
			if next.Version != 0 {
				record = next.record()
			}
			args = append(args, next.Name, binary.BigEndian.AppendUint64(nil, next.replaces), record, dueMillis(next.Due))
		}
		result, unreplicated := r.conn.RunReplicated(ctx, saveScript, []string{r.key, r.key + dueSuffix, r.key + receiptSuffix + rand.Text()}, args...)
		reply, err := result.Text()
		switch account, quota := strings.CutPrefix(reply, "quota "); {
		case err != nil:
			return r.conn.Explain(err)
		case reply == "saved":
			return unreplicated
		case reply == "conflict":
			return ErrConflict
		case quota:
			return &QuotaError{Account: account}
		}
		return redisconn.ErrNonsense
	})
}

// Probe checks that the server lets us read and write the ledger, and leaves that as it is.
func (r *Redis) Probe(ctx context.Context) error {
	_, _, err := r.readEntries(ctx, "probe")
	return cmp.Or(err, r.Save(ctx, []Entry{{Name: rand.Text()}}, Limits{}))
}

// Announce records, for the duration life, that a gateway with these upstreams uses the ledger. It
// reports whether a gateway with other upstreams does. With a life of 0, it records nothing.
func (r *Redis) Announce(ctx context.Context, upstreams string, life time.Duration) (others bool, err error) {
	note := fmt.Sprintf("1 %x", sha256.Sum256([]byte(upstreams)))
	others, err = r.conn.Run(ctx, announceScript, []string{r.key + upstreamsSuffix, r.key + otherSuffix}, note, life.Milliseconds()).Bool()
	return others, r.conn.Explain(err)
}
