package redisconn

import (
	"net"
	"net/url"
	"strings"
	"testing"
	"time"
)

// Whatever a URL is, no password shows.
func FuzzAddress(f *testing.F) {
	f.Add("redis://user:SECRET@host:1/2?wait_timeout=1s")
	f.Add("rediss+cluster://:SECRET@a,[::1]:7")
	f.Add("redis://:SECRET%2F@[::1]")
	f.Add("redis+sentinel://:SECRET@a,b:1/name/3?sentinel_password=SECRET&pool_size=2")
	f.Fuzz(checkSpec)
}

func checkSpec(t *testing.T, spec string) {
	a, err := parseAddress(spec)
	if err != nil {
		return
	}
	o, err := a.options()
	if err != nil {
		return
	}
	// With other passwords in their places, what is logged must be the same.
	scheme, rest, _ := strings.Cut(spec, "://")
	rest, _, _ = strings.Cut(rest[strings.LastIndex(rest, "@")+1:], "?")
	if other := Describe(scheme + "://" + url.UserPassword(o.Username, "other").String() + "@" + rest); other != a.public {
		t.Errorf("%q is logged as %q, and with another password as %q", spec, a.public, other)
	}
	for _, host := range a.hosts {
		if name, _, err := net.SplitHostPort(host); err == nil && name == "" {
			t.Errorf("%q would dial %q", spec, host)
		}
	}
	if (o.TLSConfig != nil) != Encrypted(spec) || o.replicaWait < time.Millisecond || o.DB < 0 {
		t.Errorf("%q has the options %+v", spec, o)
	}
}
