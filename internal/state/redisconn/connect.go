package redisconn

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// Timeout bounds each step of a call, unless the URL says otherwise. DNS clients
// wait about two seconds, and should hear SERVFAIL rather than nothing.
const Timeout = time.Second

// receiptMargin is added to the timeouts, for a script that the network delays.
const receiptMargin = 30 * time.Second

// The library's logger is global and writes its own format to standard error.
// All that matters of it also comes back as an error.
var silenceLibrary = sync.OnceFunc(logging.Disable)

// Options are the settings that are not in its URL.
type Options struct {
	// Replicas is how many replicas must have a mark before its update leaves.
	Replicas int
	// Credentials, unless nil, is asked for each new TLS connection.
	Credentials func() Credentials
}

// Credentials are for TLS. Without Roots the system's are used, and Certificate may be nil.
type Credentials struct {
	Roots       *x509.CertPool
	Certificate *tls.Certificate
}

// Open returns a Conn to the Redis at a URL. It does not connect. guard is for its own goroutines.
func Open(spec string, extra Options, guard panics.Guard) (*Conn, error) {
	a, err := parseAddress(spec)
	if err != nil {
		return nil, err
	}
	o, err := a.options()
	if err != nil {
		return nil, err
	}
	o.DialTimeout = cmp.Or(o.DialTimeout, Timeout)
	o.ReadTimeout = cmp.Or(o.ReadTimeout, Timeout)
	if extra.Replicas > 0 && o.ReadTimeout > 0 {
		o.ReadTimeout += o.replicaWait
	}
	o.PoolTimeout = cmp.Or(o.PoolTimeout, Timeout)
	o.DialerRetries = cmp.Or(o.DialerRetries, 1)
	o.MaxRetries = cmp.Or(o.MaxRetries, 1) // For a pooled connection that has died.
	o.Protocol = cmp.Or(o.Protocol, 2)     // Nothing here needs the server to push.
	o.PipelinePoolSize = -1                // One pool, which pool_size caps.
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if o.TLSConfig != nil {
		o.Dialer = tlsDialer(o.TLSConfig, max(o.DialTimeout, 0), extra.Credentials)
	}
	silenceLibrary()
	c := &Conn{
		secrets:  slices.DeleteFunc([]string{o.Password, o.sentinelPassword}, func(s string) bool { return s == "" }),
		replicas: extra.Replicas, replicaWait: o.replicaWait, MoveWait: moveWait,
		ReceiptLife: receiptMargin + time.Duration(max(o.MaxRetries, 1))*(max(o.DialTimeout, 0)+max(o.ReadTimeout, 0)),
	}
	switch a.shape {
	case sentinel:
		c.sentinels = newSentinels(a, o, guard)
	case cluster:
		c.client = newClusterClient(a, o)
	default:
		c.client = redis.NewClient(o.Options)
	}
	return c, nil
}

func newClusterClient(a address, o urlOptions) *redis.ClusterClient {
	return redis.NewClusterClient(&redis.ClusterOptions{
		Addrs: a.hosts, Username: o.Username, Password: o.Password, ClientName: o.ClientName, Protocol: o.Protocol,
		Dialer: o.Dialer, DialTimeout: o.DialTimeout, ReadTimeout: o.ReadTimeout, WriteTimeout: o.WriteTimeout,
		TLSConfig:  o.TLSConfig, // The dialer has its own, but this tells which of a node's ports to dial.
		MaxRetries: o.MaxRetries, MinRetryBackoff: o.MinRetryBackoff, MaxRetryBackoff: o.MaxRetryBackoff,
		PoolSize: o.PoolSize, PoolTimeout: o.PoolTimeout, MinIdleConns: o.MinIdleConns, MaxIdleConns: o.MaxIdleConns,
		MaxActiveConns: o.MaxActiveConns, ConnMaxIdleTime: o.ConnMaxIdleTime, ConnMaxLifetime: o.ConnMaxLifetime,
		ContextTimeoutEnabled: true, DisableIdentity: true, MaintNotificationsConfig: o.MaintNotificationsConfig,
		DialerRetries: o.DialerRetries, PipelinePoolSize: o.PipelinePoolSize,
		MaxRedirects:           1,    // Each is also a retry.
		DisableRoutingPolicies: true, // All our keys are in one slot.
	})
}

// tlsDialer checks each server by the name that it is reached at, which for Sentinel and
// Cluster is the one that they announce.
func tlsDialer(base *tls.Config, timeout time.Duration, credentials func() Credentials) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		config := base.Clone()
		config.ServerName = ""
		if credentials != nil {
			c := credentials()
			config.RootCAs = c.Roots
			if c.Certificate != nil {
				config.Certificates = []tls.Certificate{*c.Certificate}
			}
		}
		return (&tls.Dialer{NetDialer: &net.Dialer{Timeout: timeout}, Config: config}).DialContext(ctx, network, addr)
	}
}
