package browser

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// maxStreams bounds a browser's requests under way. It is enough to fill a visitor's line.
const maxStreams = 16

// http1Conns is how many connections a browser opens to a host that lacks HTTP/2.
const http1Conns = 6

// A purpose is the Sec-Fetch-Dest and Sec-Fetch-Site of a request.
type purpose struct{ destination, site string }

var (
	arriving   = purpose{"document", "cross-site"}
	navigating = purpose{"document", "same-origin"}
	fetching   = purpose{"empty", "same-origin"}
	embedding  = purpose{"image", "same-origin"}
)

// A web is a browser's HTTP client, with its cache and its cookies. It is safe for concurrent use.
type web struct {
	world   *World
	line    *memnet.Line
	pages   *http.Transport
	sockets *http.Transport
	jar     http.CookieJar
	streams chan struct{}
	// page is the URL of the one that is open.
	page atomic.Value

	mu    sync.Mutex
	cache map[string]*response
	conns []net.Conn
}

// A response is one with the status 200.
type response struct {
	header http.Header
	body   *object
	// fresh is until when the browser would use it again.
	fresh time.Time
}

func newWeb(world *World, line *memnet.Line) *web {
	jar, _ := cookiejar.New(nil) // It does not fail.
	w := &web{world: world, line: line, jar: jar, streams: make(chan struct{}, maxStreams), cache: map[string]*response{}}
	var http2 http.Protocols
	http2.SetUnencryptedHTTP2(true)
	w.pages = &http.Transport{DialContext: w.dial, Protocols: &http2, DisableCompression: true, MaxConnsPerHost: 1}
	w.pages.HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: math.MaxInt32, MaxReceiveBufferPerConnection: 1 << 30}
	if world.HTTP1 {
		w.pages = &http.Transport{DialContext: w.dial, DisableCompression: true, MaxConnsPerHost: http1Conns, MaxIdleConnsPerHost: http1Conns}
	}
	w.sockets = &http.Transport{DialContext: w.dial, DisableKeepAlives: true}
	return w
}

func (w *web) dial(ctx context.Context, _, address string) (net.Conn, error) {
	host, _, _ := net.SplitHostPort(address)
	conn, err := w.world.Dial(ctx, w.line, host)
	if err == nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.conns = append(w.conns, conn)
	}
	return conn, err
}

func (w *web) close() {
	w.pages.CloseIdleConnections()
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, conn := range w.conns {
		_ = conn.Close()
	}
}

// withoutTLS returns the URL at which a site is really reached. Its handshakes are modelled.
func withoutTLS(url string) string { return strings.Replace(url, "https://", "http://", 1) }

// cached returns the response that a URL last gave, and whether it is fresh.
func (w *web) cached(url string) (resp *response, fresh bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	resp, found := w.cache[url]
	return resp, found && time.Now().Before(resp.fresh)
}

func (w *web) forget(url string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.cache, url)
}

// get answers from the cache if it can. header has pairs of names and values.
func (w *web) get(ctx context.Context, url string, why purpose, header ...string) (*response, error) {
	if resp, fresh := w.cached(url); fresh {
		return resp, nil
	}
	resp, body, err := w.send(ctx, http.MethodGet, url, why, header...) //nolint:bodyclose // send has.
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s gives %s", url, resp.Status)
	}
	got := &response{header: resp.Header, body: w.world.checker.body(url, body), fresh: time.Now().Add(lifetime(resp.Header))}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cache[url] = got
	return got, nil
}

// send returns a response, and apart from it the decoded body.
func (w *web) send(ctx context.Context, method, url string, why purpose, header ...string) (*http.Response, []byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, withoutTLS(url), nil)
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Accept-Encoding", "gzip, br")
	req.Header.Set("Sec-Fetch-Dest", why.destination)
	req.Header.Set("Sec-Fetch-Site", why.site)
	if why.destination == "document" {
		req.Header.Set("Accept", "text/html")
		req.Header.Set("Sec-Fetch-Mode", "navigate")
	}
	if page, isOpen := w.page.Load().(string); isOpen && why == embedding {
		req.Header.Set("Referer", page)
	}
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	for _, cookie := range w.jar.Cookies(req.URL) {
		req.AddCookie(cookie)
	}

	select {
	case w.streams <- struct{}{}:
		defer func() { <-w.streams }()
	case <-ctx.Done():
		return nil, nil, ctx.Err()
	}
	w.world.Requests.Add(1)
	resp, err := w.pages.RoundTrip(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	w.keepCookies(req, resp)
	body, err := w.read(url, resp)
	return resp, body, err
}

func (w *web) keepCookies(req *http.Request, resp *http.Response) {
	cookies := resp.Cookies()
	for _, cookie := range cookies {
		cookie.Secure = false
	}
	w.jar.SetCookies(req.URL, cookies)
}

func (w *web) read(url string, resp *http.Response) ([]byte, error) {
	encoded := bytes.NewBuffer(make([]byte, 0, max(resp.ContentLength, 0)+bytes.MinRead))
	if _, err := encoded.ReadFrom(resp.Body); err != nil {
		return nil, err
	}
	return w.world.checker.decode(url, resp.Header.Get("Content-Encoding"), encoded.Bytes())
}

// lifetime returns how long a browser uses a response without asking again.
func lifetime(h http.Header) time.Duration {
	for directive := range strings.SplitSeq(h.Get("Cache-Control"), ",") {
		if seconds, ok := strings.CutPrefix(strings.TrimSpace(directive), "max-age="); ok {
			d, _ := time.ParseDuration(seconds + "s") // Nonsense means none.
			return d
		}
	}
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	if err != nil {
		return 0
	}
	return time.Since(modified) / 10
}
