package listener

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func (f *fixture) httpClient(version int) *http.Client {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: f.ca.Pool}, ForceAttemptHTTP2: version == 2, MaxConnsPerHost: 1}
	f.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: longTimeout}
}

// A response has status 0 if there was none.
type response struct {
	status, version int
	header          http.Header
	body            []byte
}

func (f *fixture) do(client *http.Client, method, path, contentType string, body []byte) response {
	request := testpeer.Must(http.NewRequest(method, "https://"+f.endpoints[0].Addr.String()+path, bytes.NewReader(body)))
	request.Header.Set("Content-Type", contentType)
	r, err := client.Do(request)
	if err != nil {
		return response{body: []byte(err.Error())}
	}
	defer r.Body.Close()
	body, _ = io.ReadAll(r.Body)
	return response{r.StatusCode, r.ProtoMajor, r.Header, body}
}

func (f *fixture) post(client *http.Client, msg []byte) response {
	return f.do(client, http.MethodPost, "/dns-query", mediaType, msg)
}

func TestHTTP(t *testing.T) {
	f, q := start(t, Config{}, "https://127.0.0.1:0"), query("ab.")
	for _, version := range []int{1, 2} {
		client := f.httpClient(version)
		for name, c := range map[string]struct {
			response
			want int
		}{
			"POST":         {f.post(client, q), 200},
			"largest":      {f.post(client, testpeer.WithSize(query("big."), wire.Additional, wire.MaxSize)), 200},
			"GET":          {f.do(client, "GET", "/dns-query?dns="+base64.RawURLEncoding.EncodeToString(q), "", nil), 200},
			"GET, padded":  {f.do(client, "GET", "/dns-query?a=b&dns="+base64.URLEncoding.EncodeToString(q), "", nil), 200},
			"no base64":    {f.do(client, "GET", "/dns-query?dns=*", "", nil), 400},
			"no message":   {f.do(client, "GET", "/dns-query", "", nil), 400},
			"another path": {f.do(client, "POST", "/", mediaType, q), 404},
			"PUT":          {f.do(client, "PUT", "/dns-query", mediaType, q), 405},
			"too long":     {f.post(client, make([]byte, wire.MaxSize+1)), 413},
			"JSON":         {f.do(client, "POST", "/dns-query", "application/json", q), 415},
		} {
			contentType, caching := mediaType, "max-age=60"
			if c.want != 200 {
				contentType, caching = "text/plain", "no-store"
			}
			if c.status != c.want || c.version != version || c.header.Get("Content-Type") != contentType || c.header.Get("Cache-Control") != caching {
				t.Errorf("HTTP/%d, %s: %d in HTTP/%d with %v: %.80q", version, name, c.status, c.version, c.header, c.body)
			}
		}
	}
	f.await("nothing to be buffered for streams that have ended", func() bool { return f.conns.buffered.Load() < streamSize })
}

func TestCacheControl(t *testing.T) {
	q, update := query("a."), testpeer.Update("a.", "add a. 60 A 192.0.2.1")
	answer := testpeer.Reply(q, dns.RcodeSuccess, "a. 300 TXT x", "a. 20 TXT y")
	signer := testpeer.NewCredential("key.", wire.SIGZERO)
	for name, c := range map[string]struct {
		request, reply []byte
		want           string
	}{
		"the least TTL":      {q, testpeer.WithEDNS(answer, 1232), "max-age=20"},
		"absence":            {q, testpeer.WithRecord(testpeer.Reply(q, dns.RcodeNameError), wire.Authority, testpeer.Must(dns.NewRR(testpeer.SOA(".", 1)))), "max-age=60"},
		"a CNAME to nothing": {q, testpeer.Reply(q, dns.RcodeSuccess, "a. 300 CNAME b."), "max-age=0"},
		"an SOA":             {testpeer.Query("a.", dns.TypeSOA), testpeer.Reply(testpeer.Query("a.", dns.TypeSOA), dns.RcodeSuccess, testpeer.SOA("a", 1)), "max-age=0"},
		"no records":         {q, testpeer.Reply(q, dns.RcodeSuccess), "max-age=0"},
		"a negative TTL":     {q, testpeer.Reply(q, dns.RcodeSuccess, "a. 2147483648 TXT x"), "max-age=0"},
		"and a positive":     {q, testpeer.Reply(q, dns.RcodeSuccess, "a. 2147483648 TXT x", "a. 20 TXT y"), "max-age=0"},
		"SERVFAIL":           {q, testpeer.Reply(q, dns.RcodeServerFailure), "no-store"},
		"an update":          {update, testpeer.Answer(update), "no-store"},
		"a SIGZERO request":  {signer.Sign(q), answer, "no-store"},
		"a TSIG request":     {signer.In(wire.TSIG).Sign(q), answer, "no-store"},
		"a signed reply":     {q, signer.In(wire.SIG0).SignReply(answer, q), "no-store"},
		"a broken reply":     {q, answer[:len(answer)-1], "no-store"},
	} {
		if got := cacheControl(c.request, c.reply, wire.TypeSIGZERO); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func TestHTTPRequestsInProgressAreBounded(t *testing.T) {
	f, statuses := start(t, Config{}, "https://127.0.0.1:0"), make(chan int, maxHTTPRequests)
	for range maxHTTPRequests / maxStreams {
		client := f.httpClient(2)
		f.post(client, query("a.")) // The client learns the limit on streams.
		for range maxStreams {
			go func() { statuses <- f.post(client, query("slow.")).status }()
		}
	}
	f.awaitPending(maxHTTPRequests)
	if r := f.post(f.httpClient(2), query("a.")); r.status != http.StatusServiceUnavailable {
		t.Errorf("one more: %d", r.status)
	}
	f.release(maxHTTPRequests)
	for range maxHTTPRequests {
		if status := <-statuses; status != http.StatusOK {
			t.Fatalf("one within the limit: %d", status)
		}
	}
}

func TestHTTPAnswerMayOutlastTheIdleTimeout(t *testing.T) {
	const idle = time.Second
	f, statuses := start(t, Config{IdleTimeout: idle}, "https://127.0.0.1:0"), make(chan int)
	for _, version := range []int{1, 2} {
		go func() { statuses <- f.post(f.httpClient(version), query("slow.")).status }()
	}
	f.awaitPending(2)
	for range 3 { // Each takes the timeout.
		expectClosed(t, f.dialRaw("tcp"))
	}
	f.release(2)
	if a, b := <-statuses, <-statuses; a != http.StatusOK || b != http.StatusOK {
		t.Errorf("%d and %d", a, b)
	}
}

func TestHTTPStopFinishesWhatIsInProgress(t *testing.T) {
	f, statuses := start(t, Config{}, "https://127.0.0.1:0"), make(chan int)
	silent := f.dialRaw("tcp")
	for _, version := range []int{1, 2} {
		go func() { statuses <- f.post(f.httpClient(version), query("slow.")).status }()
	}
	f.awaitPending(2)
	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() { f.Stop(t.Context()) })
	expectClosed(t, silent)
	f.release(2)
	for range 2 {
		if status := <-statuses; status != http.StatusOK {
			t.Errorf("status %d", status)
		}
	}
}

const (
	frameSettings, flagEndHeaders = 4, 4
	noWindow                      = "\x00\x04\x00\x00\x00\x00"
	postHeaders                   = "\x83\x87\x04\x0a/dns-query\x0f\x10\x17" + mediaType
)

func frame(kind, flags byte, stream uint32, payload string) []byte {
	header := binary.BigEndian.AppendUint32(nil, uint32(len(payload))<<8|uint32(kind))
	return append(binary.BigEndian.AppendUint32(append(header, flags), stream), payload...)
}

// Every request here gets a reply with a body, for which the client grants no window.
func TestHTTP2ConnectionsThatBufferTooMuchAreClosed(t *testing.T) {
	for name, request := range map[string]func(stream uint32) []byte{
		"unread replies":    func(id uint32) []byte { return frame(frameHeaders, flagEndHeaders|flagEndStream, id, postHeaders) },
		"unfinished bodies": func(id uint32) []byte { return frame(frameHeaders, flagEndHeaders, id, postHeaders) },
		"net/http's refusal": func(id uint32) []byte {
			return frame(frameHeaders, flagEndHeaders|flagEndStream, id, postHeaders+"\x00\x02te\x01x")
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := smallTable(t, "https://127.0.0.1:0")
			modest := f.httpClient(2)
			f.post(modest, query("a."))
			frames := append([]byte(http2Preface), frame(frameSettings, 0, 0, noWindow)...)
			for i := range uint32(100) {
				frames = append(frames, request(1+2*i)...)
			}
			c := f.secure(f.dialRaw("tcp"), "h2")
			_, _ = c.Write(frames)
			expectClosed(t, c)
			f.awaitShedding()
			if r := f.post(modest, query("a.")); r.status != http.StatusOK {
				t.Errorf("another client: %d %s", r.status, r.body)
			}
		})
	}
}

func TestFramesAreFoundHoweverTheyAreCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var stream []byte
		var want, got []uint32
		for i, size := range rapid.SliceOf(rapid.IntRange(0, 300)).Draw(t, "sizes") {
			stream, want = append(stream, frame(1, 2, uint32(i)|1<<31, strings.Repeat("x", size))...), append(want, uint32(i))
		}
		var scanner frameScanner
		for piece := range slices.Chunk(stream, rapid.IntRange(1, 400).Draw(t, "cut")) {
			scanner.scan(piece, func(kind, flags byte, id uint32) {
				if kind == 1 && flags == 2 {
					got = append(got, id)
				}
			})
		}
		if !slices.Equal(got, want) {
			t.Fatalf("found %v", got)
		}
	})
}

// Answers that come together must not cost their clients the connections.
func TestEveryAdmittedHTTPRequestMayWaitToBeRead(t *testing.T) {
	f := start(t, Config{}, "https://127.0.0.1:0")
	body := string(query("slow."))
	for range maxHTTPRequests / maxStreams {
		frames := append([]byte(http2Preface), frame(frameSettings, 0, 0, noWindow)...)
		for i := range uint32(maxStreams) {
			frames = slices.Concat(frames, frame(frameHeaders, flagEndHeaders, 1+2*i, postHeaders), frame(frameData, flagEndStream, 1+2*i, body))
		}
		_, _ = f.secure(f.dialRaw("tcp"), "h2").Write(frames)
	}
	f.awaitPending(maxHTTPRequests)
	f.release(maxHTTPRequests)
	f.await("the answers to be ready", func() bool { return f.httpRequests.InUse() == 0 })
	if _, shed := f.Connections(); shed > 0 {
		t.Errorf("%d connections were closed", shed)
	}
}
