package server

import (
	"crypto/tls"
	"encoding/base64"
	"net/http"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestOriginsReachTheListener(t *testing.T) {
	ca := testpeer.NewCA(t)
	own, url := ca.Issue(t, "127.0.0.1"), "https://"+testpeer.FreeAddr(t).String()+"/dns-query"
	start(t, settings{"LISTEN": url, "TLS_CERT": own.File, "TLS_KEY": own.KeyFile, "HTTPS_ORIGINS": "https://App.example.test:443/"})
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: ca.Pool}}}
	query := base64.RawURLEncoding.EncodeToString(testpeer.Query("www.example.test.", dns.TypeA))
	for origin, want := range map[string]string{"https://app.example.test": "https://app.example.test", "https://other.example.test": ""} {
		request := testpeer.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url+"?dns="+query, nil))
		request.Header.Set("Origin", origin)
		response, err := client.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		if got := response.Header.Get("Access-Control-Allow-Origin"); response.Body.Close() != nil || got != want {
			t.Errorf("%s is allowed as %q", origin, got)
		}
	}
}
