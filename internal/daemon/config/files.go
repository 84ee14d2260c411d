package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Files is the contents, at one moment, of the files that the settings name.
type Files struct {
	HostKey     *sigzero.PrivateKey
	TrustedKeys []*sigzero.PublicKey
	TSIGKeys    tsig.Keyring
	Anchors     []dns.RR
	Policy      *policy.Policy
	Certificate *tls.Certificate
	// Routes is in the order of [Settings.AllRoutes].
	Routes           []RouteFiles
	Issuers          []token.Files
	KeyResolverRoots *x509.CertPool
	ReplayStore      redisconn.Credentials
	SimpleProofs     *simple.Proofs
	SimpleAnchors    *simple.Anchors
}

// RouteFiles is the contents of one route's files.
type RouteFiles struct {
	TSIG  *tsig.Key
	Token *token.File
	Roots *x509.CertPool
}

// Paths returns every file that Load would read now.
func (s *Settings) Paths() []string {
	keys := slices.Concat(s.TrustedKeys, s.TSIGKeys, Paths{s.hostKeyFile()})
	others := []string{s.TrustAnchors, s.PolicyFile, s.TLSCert, s.TLSKey, s.KeyResolverCAFile, s.ReplayStoreCAFile, s.ReplayStoreCert, s.ReplayStoreKey}
	others = slices.Concat(others, policy.IncludedBy(s.PolicyFile), policy.Included("POLICY", s.Policy), s.SimpleProofs, []string{s.SimpleAnchors})
	for _, r := range s.AllRoutes() {
		others = append(others, r.TSIGKey, r.CAFile)
	}
	for _, i := range s.Issuers {
		others = append(others, i.Keys, i.caFile())
	}
	unset := func(path string) bool { return path == "" }
	return append(keyfile.Files(slices.DeleteFunc(keys, unset)...), slices.DeleteFunc(others, unset)...)
}

// Load reads all the files, or fails.
func (s *Settings) Load() (*Files, error) { return s.Reload(nil) }

// Reload is Load for a proxy that is using the current files, which may be nil.
func (s *Settings) Reload(current *Files) (*Files, error) {
	var (
		f Files
		l loader
	)
	f.HostKey = load(&l, "HOST_KEY", s.HostKey, func(value string) (*sigzero.PrivateKey, error) { return s.readHostKey(value, current) })
	f.Anchors = load(&l, "TRUST_ANCHORS", s.TrustAnchors, keyfile.ReadAnchors)
	f.KeyResolverRoots = load(&l, "KEY_RESOLVER_CA_FILE", s.KeyResolverCAFile, readRoots)
	f.Certificate = load(&l, "TLS_CERT", s.TLSCert, func(path string) (*tls.Certificate, error) {
		return readCertificate(path, "TLS_KEY", s.TLSKey)
	})
	f.ReplayStore.Roots = load(&l, "REPLAY_STORE_CA_FILE", s.ReplayStoreCAFile, readRoots)
	f.ReplayStore.Certificate = load(&l, "REPLAY_STORE_CERT", s.ReplayStoreCert, func(path string) (*tls.Certificate, error) {
		return readCertificate(path, "REPLAY_STORE_KEY", s.ReplayStoreKey)
	})
	policySetting := "POLICY_FILE"
	f.Policy = load(&l, policySetting, s.PolicyFile, func(path string) (*policy.Policy, error) { return ReadPolicy(path, s.IssuerDomains()...) })
	if s.Policy != "" {
		policySetting = "POLICY"
		f.Policy = load(&l, policySetting, s.Policy, s.parseInlinePolicy)
	}
	l.err = cmp.Or(l.err, s.needsLastingStore(f.Policy.KeepsState(), policySetting, "register, claim and keyowner need"))
	for _, i := range s.Issuers {
		f.Issuers = append(f.Issuers, i.read(&l))
	}
	for i, r := range s.AllRoutes() {
		f.Routes = append(f.Routes, RouteFiles{
			TSIG:  load(&l, r.Prefix+"UPSTREAM_TSIG_KEY", r.TSIGKey, readTSIGKey),
			Roots: load(&l, r.Prefix+"UPSTREAM_CA_FILE", r.CAFile, readRoots),
			Token: r.readToken(&l, i, current),
		})
	}
	var err error
	f.TrustedKeys, err = keyfile.ReadPublicKeys(s.TrustedKeys...)
	l.note("TRUSTED_KEYS", err)
	f.TSIGKeys, err = keyfile.ReadTSIGKeys(s.TSIGKeys...)
	l.note("TSIG_KEYS", hideSecret(err))
	f.SimpleAnchors = load(&l, "SIMPLE_ANCHORS", s.SimpleAnchors, simple.ReadAnchors)
	if l.err == nil && len(s.SimpleProofs) > 0 {
		f.SimpleProofs, err = simple.ReadProofs(s.SimpleProofs, cmp.Or(current, &f).SimpleProofs)
		l.note("SIMPLE_PROOFS", err)
	}
	l.err = cmp.Or(l.err, s.checkDomains(&f))
	if l.err == nil && f.Certificate == nil && slices.ContainsFunc(s.Listen, listener.Endpoint.Encrypted) {
		f.Certificate, err = selfSigned(f.HostKey, current)
		l.note("HOST_KEY", err)
	}
	if l.err != nil {
		return nil, l.err
	}
	return &f, nil
}

// A loader keeps the first fault.
type loader struct{ err error }

func (l *loader) note(setting string, err error) {
	if l.err == nil && err != nil {
		l.err = Fault{setting, err}
	}
}

// load returns the zero T for a setting that is not set.
func load[T any](l *loader, setting, value string, read func(string) (T, error)) (result T) {
	if value != "" {
		var err error
		result, err = read(value)
		l.note(setting, err)
	}
	return result
}

func (s *Settings) parseInlinePolicy(value string) (*policy.Policy, error) {
	const name = "POLICY"
	text, err := textfile.Decode(name, strings.NewReader(value))
	if err != nil {
		return nil, err
	}
	return policy.Parse(name, text, s.IssuerDomains()...)
}

// ReadPolicy reads a policy file, and those that it includes.
func ReadPolicy(path string, issuerDomains ...wire.Name) (*policy.Policy, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return policy.Parse(path, text, issuerDomains...)
}

func (s *Settings) readHostKey(value string, current *Files) (key *sigzero.PrivateKey, err error) {
	path, hasHolder := holder.Cut(value)
	if hasHolder {
		key, err = s.openHolderKey(current)
	} else {
		key, err = keyfile.ReadPrivateKey(path, s.HostKeyName)
	}
	if errors.Is(err, keyfile.ErrNeedName) {
		return nil, fmt.Errorf("%w; set %sHOST_KEY_NAME", err, Prefix)
	}
	if err == nil && !key.Public().Usable() {
		return nil, fmt.Errorf("%s: the KEY's flags or protocol forbid authentication; make a new key", path)
	}
	return key, hideSecret(err)
}

func readTSIGKey(path string) (*tsig.Key, error) {
	key, err := keyfile.ReadTSIGKey(path)
	return key, hideSecret(err)
}

// hideSecret keeps a key out of the log, if it was given where its file's path belongs.
func hideSecret(err error) error {
	missing, ok := errors.AsType[*fs.PathError](err)
	if ok && strings.ContainsAny(missing.Path[len(filepath.VolumeName(missing.Path)):], ":={\n") {
		return errors.New("no such file; give the path of a file that holds the key, not the key itself")
	}
	return err
}
