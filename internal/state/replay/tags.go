package replay

import (
	"cmp"
	"context"
	_ "embed" // For the script.
	"encoding/hex"
	"errors"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// A Tag is the end of a mark's digest. It is all that Redis can list without a right to SCAN, and
// it is enough to know a replay.
type Tag [8]byte

// Tags are written in hex, with nothing between them.
type Tags []Tag

// MarshalText never fails.
func (t Tags) MarshalText() (text []byte, _ error) { return t.hex(), nil }

func (t Tags) hex() (text []byte) {
	for _, tag := range t {
		text = hex.AppendEncode(text, tag[:])
	}
	return text
}

// UnmarshalText reads what MarshalText returns.
func (t *Tags) UnmarshalText(text []byte) error {
	all, err := hex.AppendDecode(nil, text)
	if err != nil || len(all)%len(Tag{}) != 0 {
		return errors.New("the tags are not 16 hex digits each")
	}
	*t = nil
	for tag := range slices.Chunk(all, len(Tag{})) {
		*t = append(*t, Tag(tag))
	}
	return nil
}

// Seen has the tags of signatures' marks that expire in one second.
type Seen struct {
	// Second is in Unix time.
	Second int64
	Tags   Tags
}

// A Portable is a store whose marks can be moved to another. Their outcomes stay behind, so the other
// store answers a repeat with ErrInFlight.
type Portable interface {
	// Export yields the marks of signatures that are still valid. An error comes last.
	Export(ctx context.Context) iter.Seq2[Seen, error]
	// Import adds marks durably, and returns how many of them are still valid.
	Import(ctx context.Context, seen Seen) (valid int, err error)
}

// isValid reports whether a signature whose mark expires in a second could be accepted now.
func (now instant) isValid(second int64) bool {
	return second > (now.wall-margin.Milliseconds())/1000 && second < (now.wall+longestLife.Milliseconds())/1000
}

func tagOf(digest [32]byte) Tag { return Tag(digest[len(digest)-len(Tag{}):]) }

// digest returns what a single process stores an imported mark under.
func (t Tag) digest() (digest [32]byte) {
	copy(digest[len(digest)-len(t):], t[:])
	return digest
}

// hasImported reports whether another store has seen a mark. It needs the lock.
func (s *Memory) hasImported(m Mark) bool { return s.entries[tagOf(m.Digest).digest()] != nil }

// Export is [Portable.Export].
func (s *Memory) Export(context.Context) iter.Seq2[Seen, error] {
	return func(yield func(Seen, error) bool) {
		tags, err := s.tagsBySecond()
		if err != nil {
			yield(Seen{}, err)
			return
		}
		for _, second := range slices.Sorted(maps.Keys(tags)) {
			if !yield(Seen{second, tags[second]}, nil) {
				return
			}
		}
	}
}

func (s *Memory) tagsBySecond() (map[int64]Tags, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return nil, storeerr.ErrClosed
	}
	s.expire()
	tags := map[int64]Tags{}
	for _, e := range s.byDeadline {
		if expiry := e.storedExpiry() - margin.Milliseconds(); !isLocal(expiry) {
			tags[expiry/1000] = append(tags[expiry/1000], tagOf(e.digest))
		}
	}
	return tags, nil
}

// Import is [Portable.Import].
func (s *Memory) Import(ctx context.Context, seen Seen) (valid int, err error) {
	valid, batch, err := s.addTags(seen)
	return valid, cmp.Or(err, flushed(ctx, batch))
}

func (s *Memory) addTags(seen Seen) (valid int, _ *statefile.Batch, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return 0, nil, storeerr.ErrClosed
	}
	if err := s.journal.ready(); err != nil {
		return 0, nil, err
	}
	now := s.expire()
	if !now.isValid(seen.Second) {
		return 0, nil, nil
	}
	expiry := seen.Second * 1000
	for _, tag := range seen.Tags {
		switch {
		case s.entries[tag.digest()] != nil:
		case len(s.entries) >= s.capacity:
			return 0, s.journal.stage(), s.errFull()
		default:
			e := &entry{digest: tag.digest(), expiry: expiry, deadline: now.deadline(expiry, longestLife), update: lost}
			s.add(e)
			s.journal.putMark(e)
		}
	}
	return len(seen.Tags), s.journal.stage(), nil
}

var (
	//go:embed tags.lua
	tagsSource string
	tagsScript = redis.NewScript(secondsSource + tagsSource)
	// tagsKeys leads the script to our slot of a cluster.
	tagsKeys = []string{markPrefix + "seconds"}
)

// Export is [Portable.Export].
func (s *Redis) Export(ctx context.Context) iter.Seq2[Seen, error] {
	return func(yield func(Seen, error) bool) {
		seconds, err := s.conn.Run(ctx, tagsScript, tagsKeys, "seconds").Text()
		if err != nil {
			yield(Seen{}, s.explain(err))
			return
		}
		for text := range strings.FieldsSeq(seconds) {
			seen, err := s.readTags(ctx, text)
			if err == nil && len(seen.Tags) == 0 {
				continue
			}
			if !yield(seen, err) || err != nil {
				return
			}
		}
	}
}

func (s *Redis) readTags(ctx context.Context, second string) (seen Seen, err error) {
	if seen.Second, err = strconv.ParseInt(second, 10, 64); err != nil {
		return seen, redisconn.ErrNonsense
	}
	if !s.now().isValid(seen.Second) {
		return seen, nil
	}
	text, err := s.conn.Run(ctx, tagsScript, tagsKeys, "read", second).Text()
	if err != nil {
		return seen, s.explain(err)
	}
	if seen.Tags.UnmarshalText([]byte(text)) != nil {
		return seen, redisconn.ErrNonsense
	}
	return seen, nil
}

// Import is [Portable.Import].
func (s *Redis) Import(ctx context.Context, seen Seen) (valid int, err error) {
	now := s.now()
	if !now.isValid(seen.Second) {
		return 0, nil
	}
	result, unreplicated := s.conn.RunReplicated(ctx, tagsScript, tagsKeys, "add", seen.Second, seen.Tags.hex(), (now.wall-margin.Milliseconds())/1000)
	if err := cmp.Or(s.explain(result.Err()), unreplicated); err != nil {
		return 0, err
	}
	return len(seen.Tags), nil
}
