// Package inject adds the shim's tag to a site's pages as they stream from it, and changes no other byte.
//
// It stands between the gateway and the site, and not between the gateway and its clients. So the copies that
// are signed and shared have the tag too, and a page that comes from another visitor starts the shim.
package inject

import (
	"fmt"
	"html"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// warnEvery is how often one objection to the shim is logged.
const warnEvery = 10 * time.Minute

// A Tag says where on a site the shim is.
type Tag struct {
	Site *url.URL
	// Files is the folder of the shim's scripts, with its last slash. SiteFile and Worker are paths too.
	Files, SiteFile, Worker string
}

// Element returns a script element for one of the shim's files. Its URLs are absolute, as a
// page may have a base element.
func (t Tag) Element(script, nonce string) string {
	site := html.EscapeString(t.Site.Scheme + "://" + t.Site.Host)
	if nonce != "" {
		nonce = ` nonce="` + html.EscapeString(nonce) + `"`
	}
	return fmt.Sprintf(`<script type="module" async src="%s" data-site="%s" data-sw="%s"%s></script>`,
		site+t.Files+script, site+t.SiteFile, site+t.Worker, nonce)
}

// An Injector is safe for concurrent use.
type Injector struct {
	tag    Tag
	log    *slog.Logger
	warned *lru.Table[string, struct{}]
}

// New returns an injector. It logs why a page gets no tag.
func New(tag Tag, log *slog.Logger) *Injector {
	return &Injector{tag: tag, log: log, warned: lru.New[string, struct{}](64)}
}

// Wrap returns a round tripper that adds the tag to the pages that next gets from the site.
func (in *Injector) Wrap(next http.RoundTripper) http.RoundTripper {
	return nethttp.RoundTripFunc(func(r *http.Request) (*http.Response, error) {
		r = withReadableCoding(r)
		resp, err := next.RoundTrip(r)
		if err == nil && resp.StatusCode == http.StatusPartialContent && r.Method == http.MethodGet && isHTML(resp) {
			// A range of the app's page is no range of the page with the tag, so the client gets the whole.
			_ = resp.Body.Close()
			r = r.Clone(r.Context())
			r.Header.Del("Range")
			resp, err = next.RoundTrip(r)
		}
		if err == nil && resp.StatusCode == http.StatusOK && isHTML(resp) {
			in.rewrite(r, resp)
		}
		return resp, err
	})
}

// withReadableCoding has a request that may be for a page accept no coding but gzip.
func withReadableCoding(r *http.Request) *http.Request {
	accepted := r.Header["Accept-Encoding"]
	if accepted == nil || isEmbedded(r.Header.Get("Sec-Fetch-Dest")) {
		return r
	}
	r = r.Clone(r.Context())
	r.Header.Set("Accept-Encoding", "identity")
	if encode.Weight(accepted, encode.Gzip) > 0 {
		r.Header.Set("Accept-Encoding", "gzip")
	}
	return r
}

// isEmbedded reports whether a Sec-Fetch-Dest names a file that a page uses, which is no page itself.
func isEmbedded(destination string) bool {
	return slices.Contains([]string{"image", "script", "style", "font", "audio", "video"}, destination)
}

// isHTML reports whether a response is HTML that may be changed.
func isHTML(resp *http.Response) bool {
	mediaType, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	coding := resp.Header.Get("Content-Encoding")
	isDownload := strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Disposition")), "attachment")
	return mediaType == "text/html" && !isDownload &&
		(coding == "" || coding == "gzip") && encode.MayTransform(resp.Header)
}

func (in *Injector) rewrite(r *http.Request, resp *http.Response) {
	var page io.Reader = resp.Body
	if resp.Header.Get("Content-Encoding") == "gzip" && r.Method != http.MethodHead {
		page = &gzipReader{source: resp.Body}
	}
	resp.Header.Del("Content-Encoding")
	resp.Header.Del(policy.SignatureHeader)
	resp.Header.Del(policy.FullSignatureHeader)
	encode.MarkChanged(resp.Header)
	resp.ContentLength = -1

	fields := resp.Header["Content-Security-Policy"]
	tagged := newHeadReader(page, func(metaPolicies []string) string {
		csp := ParsePolicy(slices.Concat(fields, metaPolicies))
		if objection := csp.objection(in.tag); objection != "" {
			in.warn(r.URL.Path, objection)
			return ""
		}
		return in.tag.Element("crowdcache.js", csp.Nonce())
	})
	resp.Body = nethttp.Body{Reader: tagged, Closer: resp.Body}
}

func (in *Injector) warn(path, objection string) {
	if in.warned.Has(objection) {
		return
	}
	in.warned.Put(objection, struct{}{}, warnEvery)
	in.log.Warn("a page's Content-Security-Policy keeps the shim off, so visitors do not share it: "+objection, "path", path)
}

// A gzipReader reads the gzip header at the first read, so that the response's own header need not wait for it.
type gzipReader struct {
	source io.Reader
	plain  io.Reader
}

func (r *gzipReader) Read(p []byte) (int, error) {
	if r.plain == nil {
		plain, err := gzip.NewReader(r.source)
		if err != nil {
			return 0, err
		}
		r.plain = plain
	}
	return r.plain.Read(p)
}
