package ledger

import (
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var epoch = time.Unix(1_800_000_000, 0)

func TestConformance(t *testing.T) {
	t.Parallel()
	for name, behaviour := range behaviours {
		t.Run("memory/"+name, func(t *testing.T) { behaviour(openMemory(t)) })
		t.Run("file/"+name, func(t *testing.T) { behaviour(openFile(t, t.TempDir(), roomy, time.Now)) })
		t.Run("redis/"+name, func(t *testing.T) { behaviour(openServer(t, testpeer.Redis(t))) })
	}
}

// A fixture is a ledger under test, with the file or the connection that it is kept in.
type fixture struct {
	testing.TB
	store Ledger
	file  *statefile.File
	conn  *redisconn.Conn
}

// roomy is a size of the state file that no test reaches.
const roomy = 256 << 20

func openMemory(t testing.TB) fixture { return fixture{TB: t, store: InMemory()} }

func openFile(t testing.TB, dir string, maxSize int, now func() time.Time) fixture {
	t.Helper()
	file, err := statefile.Open(statefile.Options{Dir: dir, MaxSize: maxSize, Now: now, Dense: []string{statefile.Entries}})
	testpeer.NoError(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return fixture{TB: t, store: InFile(file), file: file}
}

func openServer(t testing.TB, server *testpeer.Server) fixture { return openAs(t, "", server) }

// openAs takes the "user:password@" of a URL.
func openAs(t testing.TB, user string, server *testpeer.Server) fixture {
	conn := testpeer.Must(redisconn.Open("redis://"+user+server.Addr.String()+redistest.LongTimeouts, redisconn.Options{}, nil))
	t.Cleanup(func() { _ = conn.Close() })
	return fixture{TB: t, store: InRedis(conn, ""), conn: conn}
}

func (f fixture) redis() redis.UniversalClient { return f.conn.Client() }

func (f fixture) must(err error) {
	f.Helper()
	testpeer.NoError(f, err)
}

// close ends what the ledger is kept in.
func (f fixture) close() error {
	switch {
	case f.conn != nil:
		return f.conn.Close()
	case f.file != nil:
		return f.file.Close()
	}
	f.store.(*Local).Close()
	return nil
}

// afterKill opens what the disk holds at this moment, while no flush is in progress.
func (f fixture) afterKill() fixture {
	dir := f.TempDir()
	testpeer.WriteFile(f, dir, statefile.Name, testpeer.ReadFile(f, statefile.Path(f.file.Dir)))
	return openFile(f.TB, dir, roomy, time.Now)
}

// put writes a record of a local ledger.
func (f fixture) put(bucket, key, value string) {
	f.Helper()
	change := statefile.Change{Bucket: bucket, Expiry: statefile.Never, Key: []byte(key), Value: []byte(value)}
	f.must(f.store.(*Local).withTables(func(t tables) error {
		return t.Update(f.Context(), func(statefile.Reader) ([]statefile.Change, error) { return []statefile.Change{change}, nil })
	}))
}

// overwrite puts any bytes in the place of an entry.
func (f fixture) overwrite(e Entry, record string) {
	f.Helper()
	if f.conn != nil {
		f.must(f.redis().HSet(f.Context(), plainKey, "e"+e.Name, record).Err())
	} else {
		f.put(statefile.Entries, string(entryKey(e)), record)
	}
}
