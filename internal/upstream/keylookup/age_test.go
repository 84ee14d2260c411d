package keylookup_test

import (
	"crypto/x509"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

func TestTimeInAnHTTPCacheCountsAgainstTheTTL(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/dns-message")
		w.Header().Set("Age", "100")
		_, _ = w.Write(testpeer.Reply(testpeer.Must(io.ReadAll(r.Body)), dns.RcodeSuccess, "a.test. 300 KEY 512 3 15 AA==", "a.test. 60 KEY 512 3 15 AQ=="))
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	client := testpeer.Must(resolverclient.New(resolverclient.Config{
		Upstreams: []resolverclient.Address{testpeer.Must(resolverclient.ParseAddress(server.URL + "/dns-query"))},
		Timeout:   time.Minute, Roots: func() *x509.CertPool { return roots },
	}))
	defer client.Close()
	l := keylookup.Lookup{Routes: route.NewTable(&route.Route{Zones: []wire.Name{wire.Root}, LookupClient: client}), Known: known{}}
	reply := testpeer.Unpack(testpeer.Must(l.Do(t.Context(), keycache.Query{Name: "a.test.", Type: dns.TypeKEY})).Message)
	if reply.Answer[0].Header().Ttl != 200 || reply.Answer[1].Header().Ttl != 0 {
		t.Errorf("want TTLs of 200 and 0:\n%v", reply)
	}
}
