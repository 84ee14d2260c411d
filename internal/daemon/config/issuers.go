package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const (
	// ownCluster is the URL that stands for the cluster which the gateway runs in.
	ownCluster = "kubernetes"
	// serviceAccountDir is where Kubernetes puts a pod's own token and its cluster's authority.
	serviceAccountDir = "/var/run/secrets/kubernetes.io/serviceaccount"
)

// An Issuer gives workloads the tokens that a gateway takes.
type Issuer struct {
	URL               string             `env:"URL" help:"the tokens' iss, or kubernetes for the gateway's own cluster"`
	Keys              string             `env:"KEYS" help:"JWKS file, in place of OpenID discovery"`
	CAFile            string             `env:"CA_FILE" help:"PEM authorities for discovery (default: the system's, or the cluster's)"`
	ServiceAccountDir string             `env:"SERVICE_ACCOUNT_DIR" help:"for kubernetes, the folder of the gateway's own token and ca.crt (default: where Kubernetes puts them)"`
	Audience          string             `env:"AUDIENCE" help:"what must be in aud; each gateway has its own"`
	MaxAge            time.Duration      `env:"MAX_AGE" envDefault:"25h" zero:"refuse" help:"the oldest token, by iat"`
	Require           token.Requirements `env:"REQUIRE" ifEmpty:"accept any token of the issuer" help:"claims that must have given values, as repository_owner=acme"`
	Identity          token.Template     `env:"IDENTITY" help:"the name that the policy sees, as {serviceaccount}.{namespace}.prod.example.com"`

	// Prefix begins the names of the issuer's settings.
	Prefix string
}

// NewIssuers returns nil if there are none.
func (s *Settings) NewIssuers(files *Files) *token.Issuers {
	var configs []token.Config
	for _, i := range s.Issuers {
		configs = append(configs, token.Config{
			URL: i.URL, Audience: i.Audience, MaxAge: i.MaxAge, Require: i.Require, Identity: i.Identity, Discovers: i.Keys == "",
			KeysFrom: fmt.Sprintf("%q", []string{i.Keys, i.CAFile, i.ServiceAccountDir}),
		})
	}
	issuers := token.NewIssuers(configs, s.ClockSkew)
	issuers.Use(files.Issuers)
	return issuers
}

// IssuerDomains returns the domain of each issuer.
func (s *Settings) IssuerDomains() (domains []wire.Name) {
	for _, i := range s.Issuers {
		domains = append(domains, i.Identity.Domain())
	}
	return domains
}

func (s *Settings) validateIssuers() error {
	for n, i := range s.Issuers {
		if err := i.validate(); err != nil {
			return err
		}
		for _, other := range s.Issuers[:n] {
			if a, b := i.Identity.Domain(), other.Identity.Domain(); a.Within(b) || b.Within(a) {
				return Fault{i.Prefix + "IDENTITY", fmt.Errorf("its domain, %s, overlaps that of %sIDENTITY; give each issuer its own", a, other.Prefix)}
			}
		}
	}
	return nil
}

func (i Issuer) validate() error {
	u, err := url.Parse(i.URL)
	isHTTPS := err == nil && u.Scheme == "https" && u.Host != "" && u.User == nil && u.RawQuery == "" && u.Fragment == ""
	return cmp.Or(
		faultIf(i.URL == "", i.Prefix+"URL", "it is required; give the iss claim of the tokens, or the word kubernetes"),
		faultIf(i.Keys == "" && i.URL != ownCluster && !isHTTPS, i.Prefix+"URL", "the issuer's keys can be fetched only from an https:// URL; give one, or the word kubernetes, or set "+i.Prefix+"KEYS"),
		faultIf(i.Keys != "" && i.URL == ownCluster, i.Prefix+"KEYS", "with a file of keys, "+i.Prefix+"URL must be the iss claim of the cluster's tokens"),
		faultIf(i.Keys != "" && i.CAFile != "", i.Prefix+"CA_FILE", "it is only for fetching the keys, and "+i.Prefix+"KEYS gives them in a file; keep one of the two"),
		faultIf(i.ServiceAccountDir != "" && i.URL != ownCluster, i.Prefix+"SERVICE_ACCOUNT_DIR", "it is used only if the issuer's URL is kubernetes"),
		faultIf(i.Audience == "", i.Prefix+"AUDIENCE", "it is required; give a name that only this gateway has, such as dns.example.com"),
		faultIf(i.Identity.Domain() == "", i.Prefix+"IDENTITY", "it is required; give a name such as {serviceaccount}.{namespace}.prod.example.com"),
	)
}

func (i Issuer) serviceAccountFile(name string) string {
	return filepath.Join(cmp.Or(i.ServiceAccountDir, serviceAccountDir), name)
}

func (i Issuer) caFile() string {
	if i.URL == ownCluster {
		return cmp.Or(i.CAFile, i.serviceAccountFile("ca.crt"))
	}
	return i.CAFile
}

func (i Issuer) read(l *loader) (f token.Files) {
	if i.URL == ownCluster {
		f.Cluster = load(l, i.Prefix+"URL", i.serviceAccountFile("token"), openCluster)
	}
	f.Keys = load(l, i.Prefix+"KEYS", i.Keys, token.ReadKeys)
	f.Roots = load(l, i.Prefix+"CA_FILE", i.caFile(), readRoots)
	return f
}

func openCluster(tokenFile string) (*token.Cluster, error) {
	host, port := os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")
	if host == "" || port == "" {
		return nil, errors.New("kubernetes works only in a pod, where KUBERNETES_SERVICE_HOST and KUBERNETES_SERVICE_PORT are set; give the iss claim of the cluster's tokens")
	}
	own, err := token.OpenFile(tokenFile)
	if err != nil {
		return nil, fmt.Errorf("%w; the gateway's pod needs its service account's token", err)
	}
	return &token.Cluster{Server: "https://" + net.JoinHostPort(host, port), Token: own}, nil
}

// KeyNames returns the names of the keys that are configured.
func (s *Settings) KeyNames(f *Files) (names []wire.Name) {
	for name := range f.TSIGKeys {
		names = append(names, name)
	}
	for _, key := range f.TrustedKeys {
		names = append(names, wire.MustName(key.Name()))
	}
	if f.HostKey != nil {
		names = append(names, wire.MustName(f.HostKey.Public().Name()))
	}
	for i, r := range s.AllRoutes() {
		names = append(names, r.Signers...)
		if key := f.Routes[i].TSIG; key != nil {
			names = append(names, key.Name())
		}
	}
	return names
}

// checkDomains keeps keys out of the issuers' domains, where only a token gives a name.
func (s *Settings) checkDomains(f *Files) error {
	for _, i := range s.Issuers {
		domain := i.Identity.Domain()
		for _, name := range s.KeyNames(f) {
			if name.Within(domain) {
				return Fault{i.Prefix + "IDENTITY", fmt.Errorf("its domain, %s, contains the key %s; give the issuer a domain of its own", domain, name)}
			}
		}
		for _, open := range f.Policy.Domains() {
			if open.Within(domain) {
				return Fault{i.Prefix + "IDENTITY", fmt.Errorf("its domain, %s, contains the domain of a register or claim rule; give the issuer a domain of its own", domain)}
			}
		}
	}
	return nil
}

// validateToken keeps a token off any hop that is not encrypted.
func (r Route) validateToken() error {
	if r.TokenFile == "" {
		return nil
	}
	name := r.Prefix + "UPSTREAM"
	plain := slices.ContainsFunc(r.Addresses, func(a resolverclient.Address) bool { return !a.IsEncrypted() })
	return cmp.Or(
		faultIf(plain, name+"_TOKEN_FILE", "a token is a secret; write every address of "+name+" with tls://, https:// or quic://"),
		faultIf(!r.Scheme().PublicKey(), name+"_TOKEN_FILE", "a token can be sent only with a SIG(0) or SIGZERO; unset "+name+"_TSIG_KEY and "+name+"_SIGN"),
	)
}

// readToken keeps the credential of a running proxy. It reads its own file, so a token rotates
// even while a reload fails, and a reload does not wait for a token.
func (r Route) readToken(l *loader, index int, current *Files) *token.File {
	if current != nil {
		return current.Routes[index].Token
	}
	return load(l, r.Prefix+"UPSTREAM_TOKEN_FILE", r.TokenFile, token.OpenFile)
}
