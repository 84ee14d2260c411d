package token

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

const (
	discoveryPath = "/.well-known/openid-configuration"
	// clusterKeysPath is where an API server has its keys, whatever address it gives for them.
	// On a managed cluster, a pod often cannot reach that address.
	clusterKeysPath = "/openid/v1/jwks"

	fetchTimeout = 10 * time.Second
	maxDocument  = 1 << 20
	maxRedirects = 3
)

// A Cluster is the Kubernetes cluster that the gateway runs in.
type Cluster struct {
	// Server is the URL of the API server, and Token is the gateway's own, which goes nowhere else.
	Server string
	Token  *File
}

// clusterHints say what an API server means by an HTTP status.
var clusterHints = map[int]string{
	http.StatusForbidden: "; bind the ClusterRole system:service-account-issuer-discovery to the gateway's service account",
	http.StatusNotFound:  "; an API server publishes its keys only if its --service-account-issuer is an https:// URL",
}

// A fetcher makes one round of OpenID discovery.
type fetcher struct {
	roots   *x509.CertPool
	cluster *Cluster
}

// discover returns what the issuer calls itself, and its keys. If none of those can be used, it returns
// an empty set with the error, since the issuer has still withdrawn the earlier ones.
func (f fetcher) discover(ctx context.Context, url string) (*keySet, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	if f.cluster != nil {
		url = f.cluster.Server
	}
	text, err := f.get(ctx, strings.TrimSuffix(url, "/")+discoveryPath)
	if err != nil {
		return nil, err
	}
	document, err := f.readDocument(url, text)
	if err != nil {
		return nil, err
	}
	if text, err = f.get(ctx, document.Keys); err != nil {
		return nil, err
	}
	keys, err := parseKeys(text)
	if err != nil {
		err = fmt.Errorf("%.200q: %w", document.Keys, err)
	}
	if err != nil && !errors.Is(err, errNoUsableKey) {
		return nil, err
	}
	return &keySet{document.Issuer, keys}, err
}

// A document is what we use of an OpenID configuration.
type document struct {
	Issuer string `json:"issuer"`
	Keys   string `json:"jwks_uri"`
}

// readDocument reads the configuration of the issuer, or the API server, at url.
func (f fetcher) readDocument(url string, text []byte) (d document, err error) {
	switch {
	case json.Unmarshal(text, &d) != nil || d.Issuer == "":
		err = fmt.Errorf("%s has no OpenID configuration", url)
	case f.cluster != nil:
		d.Keys = url + clusterKeysPath
	case d.Issuer != url: // OpenID Connect Discovery 1.0, 4.3
		err = fmt.Errorf("%s calls itself %.200q; the URL must be exactly that", url, d.Issuer)
	case !strings.HasPrefix(d.Keys, "https://"):
		err = fmt.Errorf("%s has its keys at %.200q, which is not HTTPS", url, d.Keys)
	}
	return d, err
}

func (f fetcher) get(ctx context.Context, url string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Cache-Control", "no-cache") // Some issuers let a cache on the way keep their keys for a week.
	transport := &http.Transport{
		TLSClientConfig:   &tls.Config{RootCAs: f.roots, MinVersion: tls.VersionTLS12},
		DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10, TLSHandshakeTimeout: fetchTimeout,
	}
	defer transport.CloseIdleConnections() // That also ends a dial which has outlasted ctx.
	if f.cluster == nil {
		transport.Proxy = http.ProxyFromEnvironment
	} else {
		own, err := f.cluster.Token.Read()
		if err != nil {
			return nil, err
		}
		request.Header.Set("Authorization", "Bearer "+own)
	}
	response, err := (&http.Client{Transport: transport, CheckRedirect: f.checkRedirect}).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var hint string
		if f.cluster != nil {
			hint = clusterHints[response.StatusCode]
		}
		return nil, fmt.Errorf("%.200q: HTTP status %d%s", url, response.StatusCode, hint)
	}
	text, err := io.ReadAll(io.LimitReader(response.Body, maxDocument+1))
	if len(text) > maxDocument {
		return nil, fmt.Errorf("%.200q: the reply has more than %d bytes", url, maxDocument)
	}
	return text, err
}

func (f fetcher) checkRedirect(next *http.Request, earlier []*http.Request) error {
	switch {
	case f.cluster != nil:
		return errors.New("a redirect from the API server is not followed")
	case next.URL.Scheme != "https":
		return errors.New("a redirect away from HTTPS is not followed")
	case len(earlier) > maxRedirects:
		return errors.New("too many redirects")
	}
	return nil
}
