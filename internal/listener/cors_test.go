package listener

import (
	"bytes"
	"encoding/base64"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

func TestParseOrigin(t *testing.T) {
	for text, want := range map[string]string{
		"*": "*", "HTTPS://App.Test/": "https://app.test", "https://a.test:443": "https://a.test", "http://a.test:80": "http://a.test",
		"http://a.test:443": "http://a.test:443", "http://[0::1]:080": "http://[::1]", "moz-extension://a-1": "moz-extension://a-1",
		"": "", "null": "", "a.test": "", "https://": "", "https://*.a.test": "", "https://a.test/b": "", "https://a.test?b": "",
		"https://u@a.test": "", "https://a.test:0": "", "https://a.test:65536": "", "https://bücher.test": "", "https://a.test b": "",
	} {
		if got, err := ParseOrigin(text); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestOrigins(t *testing.T) {
	const listed, other = "https://app.test", "https://app.test.other.test"
	plain, update := query("a."), testpeer.Update("a.", "add a. 60 A 192.0.2.1")
	some, all := []string{"https://b.test", listed}, []string{anyOrigin}
	for name, c := range map[string]struct {
		origins        []string
		origin, method string
		msg            []byte
		status         int
		allowed        string
	}{
		"a preflight":          {some, listed, "OPTIONS", nil, 204, listed},
		"a posted query":       {some, listed, "POST", plain, 200, listed},
		"a query in the URL":   {some, listed, "GET", plain, 200, listed},
		"a posted update":      {some, listed, "POST", update, 403, listed},
		"an update in the URL": {some, listed, "GET", update, 403, listed},
		"a malformed update":   {some, listed, "POST", update[:len(update)-1], 403, listed},
		"a transfer":           {some, listed, "GET", testpeer.Query("a.", dns.TypeIXFR), 403, listed},
		"another's preflight":  {some, other, "OPTIONS", nil, 405, ""},
		"another's query":      {some, other, "GET", plain, 200, ""},
		"anyone's query":       {all, other, "POST", plain, 200, anyOrigin},
		"anyone's update":      {all, "null", "POST", update, 403, anyOrigin},
		"a program's update":   {all, "", "POST", update, 200, ""},
		"a preflight, off":     {nil, listed, "OPTIONS", nil, 405, ""},
		"an update, off":       {nil, listed, "POST", update, 200, ""},
	} {
		t.Run(name, func(t *testing.T) {
			var served atomic.Bool
			f := start(t, Config{Origins: c.origins, Handler: handlerFunc(func(c proxy.Client, msg []byte) {
				served.Store(true)
				c.Reply(testpeer.Reply(msg, dns.RcodeSuccess))
			})}, "https://127.0.0.1:0")
			url, body := f.endpoints[0].String(), c.msg
			if c.method == http.MethodGet {
				url, body = url+"?dns="+base64.RawURLEncoding.EncodeToString(c.msg), nil
			}
			request := testpeer.Must(http.NewRequest(c.method, url, bytes.NewReader(body)))
			request.Header.Set("Content-Type", mediaType)
			if c.origin != "" {
				request.Header.Set("Origin", c.origin)
			}
			r, err := f.httpClient(2).Do(request)
			if err != nil {
				t.Fatal(err)
			}
			defer r.Body.Close()
			if r.StatusCode != c.status || served.Load() != (c.status == 200) || r.Header.Get("Access-Control-Allow-Origin") != c.allowed ||
				(r.Header.Get("Vary") == "Origin") != (c.origins != nil) ||
				(r.Header.Get("Access-Control-Allow-Headers") == "Content-Type") != (c.status == 204) {
				t.Errorf("status %d, served %v, with %v", r.StatusCode, served.Load(), r.Header)
			}
		})
	}
}
