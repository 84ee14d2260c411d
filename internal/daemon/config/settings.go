// Package config reads the settings, from the environment and from flags that are
// made from the same definitions, and the files that they name.
//
// Every error begins with the setting that it concerns. What the package returns is
// not modified afterwards, and so is safe to share.
package config

import "time"

// Prefix begins the name of every environment variable.
const Prefix = "SIG0PROXY_"

// Settings is everything that an operator can set. docs/reference/settings.md must list each.
type Settings struct {
	Listen Endpoints `env:"LISTEN" envDefault:"127.0.0.1:5300" help:"addresses to listen on: host:port (UDP and TCP), tcp://, tls://, https:// or quic://"`
	Upstream
	Routes []Route `envPrefix:"ROUTES_"`

	UpstreamTimeout time.Duration `env:"UPSTREAM_TIMEOUT" envDefault:"3s" zero:"refuse" help:"time for the upstream to answer a query, retries included"`
	UpdateTimeout   time.Duration `env:"UPDATE_TIMEOUT" envDefault:"10s" zero:"refuse" help:"time for the upstream to apply an update"`
	HealthInterval  time.Duration `env:"HEALTH_INTERVAL" envDefault:"10s" help:"time between probes of a healthy upstream; 0 turns probes and loop detection off"`
	CacheSize       int           `env:"CACHE_SIZE" envDefault:"0" help:"number of answers to cache; 0 turns the cache off"`
	ServeExpired    time.Duration `env:"SERVE_EXPIRED" envDefault:"0" help:"how long to serve an expired answer while no upstream replies; 0 turns it off"`

	HostKey      string `env:"HOST_KEY" help:"the proxy's own private key: a K*.private file, a PEM file, agent:FILE or tpm:FILE"`
	HostKeyName  string `env:"HOST_KEY_NAME" help:"the name of a PEM or OpenSSH host key"`
	TrustedKeys  Paths  `env:"TRUSTED_KEYS" help:"files or folders of the KEY records to trust"`
	TSIGKeys     Paths  `env:"TSIG_KEYS" help:"files or folders of clients' TSIG keys"`
	KeyZones     Names  `env:"KEY_ZONES" help:"zones in which clients' KEYs may be looked up"`
	TrustAnchors string `env:"TRUST_ANCHORS" help:"file of DNSSEC trust anchors, as DS or DNSKEY records (default: the root's)"`
	KeyCacheSize int    `env:"KEY_CACHE_SIZE" envDefault:"10000" zero:"refuse" help:"number of names whose looked-up KEYs are cached"`
	KeyHolder

	KeyResolver           Addresses `env:"KEY_RESOLVER" ifEmpty:"trust the upstream for KEYs" help:"servers to ask for KEY records (default: the name's upstream)"`
	KeyResolverCAFile     string    `env:"KEY_RESOLVER_CA_FILE" help:"file of CA certificates for an encrypted KEY_RESOLVER (default: the system's)"`
	KeyResolverServerName string    `env:"KEY_RESOLVER_SERVER_NAME" help:"name in the KEY_RESOLVER's certificate (default: its host)"`

	Proofs

	Issuers []Issuer `envPrefix:"ISSUERS_"`

	Policy        string   `env:"POLICY" help:"rules for updates, transfers and notifies (default: deny all)"`
	PolicyFile    string   `env:"POLICY_FILE" help:"file of the policy's rules, instead of POLICY"`
	SignReplies   string   `env:"SIGN_REPLIES" envDefault:"mirror" oneOf:"mirror,sigzero,sig0,never" help:"which replies the host key signs; mirror signs the replies to verified requests"`
	RequireSigned bool     `env:"REQUIRE_SIGNED" envDefault:"false" help:"refuse requests that have no verified signature"`
	AllowFrom     Networks `env:"ALLOW_FROM" envDefault:"127.0.0.0/8,::1,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,fc00::/7,100.64.0.0/10,169.254.0.0/16,fe80::/10" help:"networks that may send requests without a verified signature, or none"`

	StateDir             string `env:"STATE_DIR" help:"folder of the state file; the file is not used if you set REPLAY_STORE (default: systemd's STATE_DIRECTORY)"`
	StateMaxSize         Size   `env:"STATE_MAX_SIZE" envDefault:"256MiB" help:"maximum size of the state file"`
	ReplayStore          string `env:"REPLAY_STORE" envDefault:"memory" help:"the store to use instead of the state file: memory, or a redis://, redis+sentinel:// or redis+cluster:// URL; write rediss for TLS"`
	ReplayCapacity       int    `env:"REPLAY_CAPACITY" envDefault:"200000" zero:"refuse" help:"maximum number of replay marks in memory or in the state file"`
	ReplayStoreCAFile    string `env:"REPLAY_STORE_CA_FILE" help:"file of CA certificates for Redis over TLS (default: the system's)"`
	ReplayStoreCert      string `env:"REPLAY_STORE_CERT" help:"PEM file of the client certificate chain for Redis"`
	ReplayStoreKey       string `env:"REPLAY_STORE_KEY" help:"PEM file of the private key for REPLAY_STORE_CERT"`
	ReplayStoreReplicas  int    `env:"REPLAY_STORE_REPLICAS" envDefault:"0" help:"number of Redis replicas that must have an update's mark before the update is forwarded"`
	ReplayStoreNamespace string `env:"REPLAY_STORE_NAMESPACE" help:"a name that keeps this gateway's leases and owners apart from other gateways' in the same Redis"`

	Leases            bool          `env:"LEASES" envDefault:"false" help:"honour the Update Lease option on any granted update"`
	LeaseMin          time.Duration `env:"LEASE_MIN" envDefault:"30s" help:"shortest lease to grant"`
	LeaseMax          time.Duration `env:"LEASE_MAX" envDefault:"2h" help:"longest lease to grant"`
	KeyLeaseMax       time.Duration `env:"KEY_LEASE_MAX" envDefault:"336h" help:"longest lease of a KEY; a name stays taken until this lease ends"`
	ClaimLease        time.Duration `env:"CLAIM_LEASE" envDefault:"0" help:"a claim that asks for no lease ends this long after its holder's last update; 0 turns it off"`
	MaxNames          int           `env:"MAX_NAMES" envDefault:"200000" zero:"refuse" help:"maximum number of names that clients may hold in all; each full KiB of a name's records counts as one more"`
	MaxNamesPerSource int           `env:"MAX_NAMES_PER_SOURCE" envDefault:"10000" zero:"refuse" help:"maximum number of names that one source may take, counted as for MAX_NAMES"`
	MaxNamesPerKey    int           `env:"MAX_NAMES_PER_KEY" envDefault:"100" zero:"refuse" help:"maximum number of names that one key may hold, counted as for MAX_NAMES"`
	MaxRecordsPerType int           `env:"MAX_RECORDS_PER_TYPE" envDefault:"100" zero:"refuse" help:"maximum number of records of one type that a holder may have at one name"`
	ReservedNames     Labels        `env:"RESERVED_NAMES" envDefault:"default" help:"labels that nobody may register or claim, or none; the word default stands for wpad, autodiscover and similar labels"`

	ClockSkew   time.Duration `env:"CLOCK_SKEW" envDefault:"5s" help:"how far in the future a SIG(0) or SIGZERO may become valid"`
	Algorithms  Algorithms    `env:"ALGORITHMS" envDefault:"8,10,13,14,15,16,18" help:"algorithms to accept in a SIG(0) or SIGZERO"`
	SIGZEROType uint16        `env:"SIGZERO_TYPE" envDefault:"248" help:"record type of SIGZERO"`

	TLSCert           string   `env:"TLS_CERT" help:"PEM file of the certificate chain for tls://, https:// and quic:// (default: self-signed by the host key)"`
	TLSKey            string   `env:"TLS_KEY" help:"PEM file of the private key for TLS_CERT"`
	HTTPSOrigins      Origins  `env:"HTTPS_ORIGINS" help:"origins of the web pages that may send queries over https://, or *"`
	ProxyProtocolFrom Networks `env:"PROXY_PROTOCOL_FROM" help:"networks of the load balancers that send the PROXY protocol v2"`

	CryptoRate             int           `env:"CRYPTO_RATE" envDefault:"0" help:"limit on the public-key work each second for all clients, counted in Ed25519 verifications; 0 means 4000 for each CPU"`
	CryptoRatePerSource    int           `env:"CRYPTO_RATE_PER_SOURCE" envDefault:"2000" zero:"refuse" help:"limit on the public-key work each second for one source, counted as for CRYPTO_RATE"`
	KeyLookupRate          int           `env:"KEY_LOOKUP_RATE" envDefault:"100" zero:"refuse" help:"maximum number of lookups of clients' KEYs each second"`
	KeyLookupRatePerSource int           `env:"KEY_LOOKUP_RATE_PER_SOURCE" envDefault:"50" zero:"refuse" help:"maximum number of lookups of clients' KEYs each second for one source"`
	UDPReplyRate           int           `env:"UDP_REPLY_RATE" envDefault:"1000" help:"maximum number of UDP replies each second to one network; only replies longer than their requests count; 0 turns the limit off"`
	UDPReplyExempt         Exemptions    `env:"UDP_REPLY_EXEMPT" envDefault:"default" help:"networks to which UDP_REPLY_RATE does not apply, or none; the word default stands for the private networks, and those in ALLOW_FROM no wider than an IPv4 /8 or an IPv6 /32"`
	MaxInFlight            int           `env:"MAX_IN_FLIGHT" envDefault:"4096" zero:"refuse" help:"maximum number of requests in progress; each KiB of a request counts as one more"`
	MaxConnections         int           `env:"MAX_CONNECTIONS" envDefault:"1024" zero:"refuse" help:"maximum number of open connections from clients; a TLS connection counts twice, and an HTTPS or QUIC connection four times"`
	MaxTransfers           int           `env:"MAX_TRANSFERS" envDefault:"32" zero:"refuse" help:"maximum number of zone transfers in progress"`
	IdleTimeout            time.Duration `env:"IDLE_TIMEOUT" envDefault:"30s" zero:"refuse" help:"how long a connection may take to send a message, or to read one"`
	TransferTimeout        time.Duration `env:"TRANSFER_TIMEOUT" envDefault:"1h" zero:"refuse" help:"time for a whole zone transfer"`

	HTTPListen      string        `env:"HTTP_LISTEN" help:"host:port for /healthz, /readyz and /metrics (default: off)"`
	ReloadInterval  time.Duration `env:"RELOAD_INTERVAL" envDefault:"1s" help:"time between checks for changed files; with 0, only SIGHUP reloads"`
	ShutdownDelay   time.Duration `env:"SHUTDOWN_DELAY" envDefault:"0s" help:"how long to keep serving after SIGTERM, while /readyz says not ready"`
	ShutdownTimeout time.Duration `env:"SHUTDOWN_TIMEOUT" envDefault:"15s" help:"time for requests in progress to finish, after SHUTDOWN_DELAY"`
	LogLevel        string        `env:"LOG_LEVEL" envDefault:"info" oneOf:"debug,info,warn,error,off" help:"lowest level to log"`
	LogFormat       string        `env:"LOG_FORMAT" envDefault:"auto" oneOf:"auto,console,json" help:"format of the log; auto means console on a terminal, and json elsewhere"`

	stateDirInherited bool
}

// Upstream is a group of servers and the security of the hop to them. A route has
// its own, and inherits nothing.
type Upstream struct {
	Addresses   Addresses `env:"UPSTREAM" help:"servers to forward to: host[:port], tcp://, tls://, https://, quic://, or the path of a resolv.conf"`
	Select      string    `env:"UPSTREAM_SELECT" envDefault:"latency" oneOf:"latency,order" help:"how the proxy chooses an upstream for a query"`
	Sign        string    `env:"UPSTREAM_SIGN" oneOf:"none,tsig,sig0,sigzero" help:"how the proxy signs the requests that it forwards (default: tsig with a TSIG key, sigzero with a token, or else none)"`
	TSIGKey     string    `env:"UPSTREAM_TSIG_KEY" help:"file of the TSIG key to sign with"`
	TokenFile   string    `env:"UPSTREAM_TOKEN_FILE" help:"file of the workload's token, for a gateway that trusts its issuer"`
	SignQueries bool      `env:"UPSTREAM_SIGN_QUERIES" envDefault:"false" help:"also sign the ordinary queries that arrive unsigned"`
	Signers     Names     `env:"UPSTREAM_SIGNER" ifEmpty:"accept replies from anyone" help:"names of the upstream's keys; one of them must sign each reply"`
	CAFile      string    `env:"UPSTREAM_CA_FILE" help:"file of CA certificates for tls://, https:// and quic:// upstreams (default: the system's)"`
	ServerName  string    `env:"UPSTREAM_SERVER_NAME" help:"name in the upstreams' certificates (default: their host)"`

	fromResolvConf bool
}

// A Route sends some requests to other upstreams.
type Route struct {
	Zones Names  `env:"ZONES" ifEmpty:"send every zone to this route" help:"zones that the route takes"`
	Only  string `env:"ONLY" oneOf:"queries,privileged,notify" help:"the only requests that it takes"`
	Upstream

	// Prefix begins the names of the route's settings.
	Prefix string
}
