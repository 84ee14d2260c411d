package replay

import (
	"cmp"
	"errors"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// timeout bounds each step of a call, unless the URL says otherwise. DNS clients
// wait about two seconds, and should hear SERVFAIL rather than nothing.
const timeout = time.Second

// The library's logger is global and writes its own format to standard error.
// All that matters of it also comes back as an error.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// None of these quotes the URL, or an error that might.
var (
	errScheme = errors.New(`expected "memory", or a URL that begins with redis:// or rediss://`)
	errURL    = errors.New("expected redis://[user:password@]host[:port][/database]; " +
		"percent-encode any of / ? # @ % in the password")
	errOptions = errors.New("an option in the URL is unknown or has a bad value; " +
		"try dial_timeout, read_timeout, write_timeout or pool_size")
)

func openRedis(spec string) (Store, error) {
	if _, err := parseURL(spec); err != nil {
		return nil, err
	}
	o, err := redis.ParseURL(spec)
	if err != nil {
		return nil, errOptions
	}
	o.DialTimeout = cmp.Or(o.DialTimeout, timeout)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, timeout)
	o.PoolTimeout = cmp.Or(o.PoolTimeout, timeout)
	o.DialerRetries = cmp.Or(o.DialerRetries, 1)
	o.MaxRetries = cmp.Or(o.MaxRetries, 1) // For a pooled connection that has died.
	o.Protocol = cmp.Or(o.Protocol, 2)     // Nothing here needs the server to push.
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	silenceLibrary()
	return &redisStore{client: redis.NewClient(o), now: time.Now}, nil
}

// parseURL is strict because an unescaped character in a password makes the rest
// of it look like a host or a path, and those are logged.
func parseURL(spec string) (*url.URL, error) {
	if !strings.HasPrefix(spec, "redis://") && !strings.HasPrefix(spec, "rediss://") {
		return nil, errScheme
	}
	u, err := url.Parse(spec)
	if err != nil || u.Hostname() == "" || strings.Contains(spec, "#") || strings.Contains(u.RawQuery, "@") ||
		strings.Trim(strings.TrimPrefix(u.Path, "/"), "0123456789") != "" {
		return nil, errURL
	}
	return u, nil
}
