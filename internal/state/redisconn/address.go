package redisconn

import (
	"errors"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// None of these quotes the URL, or an error that might.
var (
	errScheme = errors.New(`expected "memory", or a URL that begins with redis://, redis+sentinel:// or ` +
		`redis+cluster://, or the same with rediss for TLS`)
	errURL = errors.New("expected redis://[user:password@]host[:port][/database], " +
		"redis+sentinel://[user:password@]host[:port],.../name[/database] or redis+cluster://[user:password@]host[:port],...; " +
		"percent-encode any of / ? # @ % & in a password")
	errOptions = errors.New("an option in the URL is unknown or has a bad value; " +
		"try dial_timeout, read_timeout, write_timeout, wait_timeout or pool_size")
)

// The shapes that a Redis can have, as the URL's scheme ends.
const (
	single   = ""
	sentinel = "+sentinel"
	cluster  = "+cluster"
)

// An address is a Redis URL, taken apart.
type address struct {
	shape string
	hosts []string
	// name is that of the primary, to Sentinel.
	name string
	// first is the URL of a single server at the first host, as the client library reads it.
	first *url.URL
	// public is without credentials and options.
	public string
}

// Encrypted reports whether spec names a Redis that is reached over TLS.
func Encrypted(spec string) bool { return strings.HasPrefix(spec, "rediss") }

// Describe returns a URL without its credentials and options, for logs.
func Describe(spec string) string {
	a, err := parseAddress(spec)
	if err != nil {
		return "(invalid)"
	}
	return a.public
}

// parseAddress is strict because an unescaped character in a password makes the rest
// of it look like a host or a path, and those are logged.
func parseAddress(spec string) (a address, err error) {
	scheme, rest, found := strings.Cut(spec, "://")
	base := "redis"
	if Encrypted(spec) {
		base = "rediss"
	}
	shape, ours := strings.CutPrefix(scheme, base)
	if !found || !ours || shape != single && shape != sentinel && shape != cluster {
		return a, errScheme
	}
	end := strings.IndexAny(rest+"/", "/?")
	start := strings.LastIndex(rest[:end], "@") + 1
	user, hosts, tail := rest[:start], rest[start:end], rest[end:]
	if strings.Contains(spec, "#") || strings.Contains(tail, "@") || shape == single && strings.Contains(hosts, ",") {
		return a, errURL
	}
	a.shape = shape
	for host := range strings.SplitSeq(hosts, ",") {
		u, err := url.Parse(base + "://" + user + host + tail)
		if err != nil || u.Hostname() == "" {
			return a, errURL
		}
		if a.first == nil {
			a.first = u
		}
		a.hosts = append(a.hosts, hostPort(u, shape))
	}
	a.public = scheme + "://" + hosts + a.first.Path
	database := strings.TrimPrefix(a.first.Path, "/")
	if shape == sentinel {
		a.name, database, _ = strings.Cut(database, "/")
		a.first.Path = "/" + database
	}
	if strings.Trim(database, "0123456789") != "" || shape == sentinel && a.name == "" {
		return a, errURL
	}
	return a, nil
}

func hostPort(u *url.URL, shape string) string {
	switch {
	case u.Port() != "":
		return u.Host
	case shape == sentinel:
		return net.JoinHostPort(u.Hostname(), "26379")
	}
	return net.JoinHostPort(u.Hostname(), "6379")
}

// urlOptions are the client library's options, and ours.
type urlOptions struct {
	*redis.Options
	sentinelUsername, sentinelPassword string
	replicaWait                        time.Duration
}

func (a address) options() (o urlOptions, err error) {
	u := *a.first
	query := u.Query()
	take := func(name string) string {
		defer query.Del(name)
		return query.Get(name)
	}
	if a.shape == sentinel {
		o.sentinelUsername, o.sentinelPassword = take("sentinel_username"), take("sentinel_password")
	}
	o.replicaWait = Timeout
	if text := take("wait_timeout"); text != "" {
		// To WAIT, 0 means for ever.
		if o.replicaWait, err = time.ParseDuration(text); err != nil || o.replicaWait < time.Millisecond {
			return o, errOptions
		}
	}
	u.RawQuery = query.Encode()
	if o.Options, err = redis.ParseURL(u.String()); err != nil {
		return o, errOptions
	}
	for _, connections := range []int{o.PoolSize, o.MinIdleConns, o.MaxIdleConns, o.MaxActiveConns} {
		if connections != int(int32(connections)) { // The library would panic.
			return o, errOptions
		}
	}
	if a.shape == cluster && o.DB != 0 {
		return o, errors.New("a cluster has only database 0")
	}
	return o, nil
}
