// Package check says which of a page's files browsers would share, and whether the shim is set up right.
package check

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/tools/page"
)

const (
	timeout  = 20 * time.Second
	maxFiles = 1000
	// parallel is how many files are fetched at once, as in a browser.
	parallel = 6
	// maxText bounds a body that is searched for links, and maxCounted one that is read for its length.
	maxText, maxCounted = 16 << 20, 256 << 20
)

// A Visit is a page and the files that it loads.
type Visit struct {
	url *url.URL
	// files has the page first.
	files []*file
	// omitted counts the links past maxFiles.
	omitted int
	// siteFile is the one that a recording has, if any.
	siteFile []byte
}

// A file is a request and what came of it.
type file struct {
	page.Link
	method string
	// accept is the request's Accept. It is empty for */*, which counts as none.
	accept string
	// authorized is set if the request had Authorization.
	authorized bool

	// err is set if there was no response.
	err      error
	status   int
	header   policy.Header
	size     int64
	received time.Time
	// text is the body of a page, a style sheet, JSON or plain text.
	text []byte
	// needsOrigin is set if the response has its CORS fields only because the request had Origin.
	needsOrigin bool
}

func (f *file) is(contentType string) bool {
	return strings.Contains(strings.ToLower(f.header.Get("content-type")), contentType)
}

func originOf(u *url.URL) string { return u.Scheme + "://" + u.Host }

func (v *Visit) isOwn(link string) bool { return strings.HasPrefix(link, originOf(v.url)+"/") }

// canonical returns a link as a route sees it, or nil if it is not one of HTTP.
func canonical(link string) *url.URL {
	text, err := digest.CanonicalURL(link, nil)
	if err != nil {
		return nil
	}
	u, _ := url.Parse(text)
	return u
}

// A client fetches as a witness does: with no cookies, and following no redirects.
type client struct {
	*http.Transport
	// keepsScripts is set if their text is wanted too.
	keepsScripts bool
}

func newClient() client { return client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment}} }

func acceptFor(kind page.Kind) string {
	switch kind {
	case page.Document:
		return "text/html"
	case page.Style:
		return "text/css,*/*;q=0.1"
	case page.Image:
		return policy.ImageAccept
	}
	return ""
}

func (c client) get(ctx context.Context, link page.Link, header http.Header) *file {
	f := &file{Link: link, method: http.MethodGet, accept: acceptFor(link.Kind)}
	f.err = c.read(ctx, f, header)
	return f
}

func (c client) read(ctx context.Context, f *file, header http.Header) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, f.URL, nil)
	if err != nil {
		return err
	}
	req.Header.Set("User-Agent", nethttp.UserAgent)
	if f.accept != "" {
		req.Header.Set("Accept", f.accept)
	}
	maps.Copy(req.Header, header)
	resp, err := c.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	f.status, f.header, f.received = resp.StatusCode, nethttp.Lower(resp.Header), time.Now()
	switch {
	case f.is("event-stream"), f.is("x-mixed-replace"): // It has no end.
	case f.is("html"), f.is("css"), f.is("json"), f.is("text/plain"), strings.HasSuffix(f.URL, ".json"),
		f.Kind == page.Document, c.keepsScripts && f.is("javascript"):
		f.text, err = io.ReadAll(io.LimitReader(resp.Body, maxText))
		f.size = int64(len(f.text))
	case resp.ContentLength >= 0:
		f.size = resp.ContentLength
	default:
		f.size, err = io.Copy(io.Discard, io.LimitReader(resp.Body, maxCounted))
	}
	return err
}

// Load fetches a page, and what its markup and its style sheets name. It runs no scripts.
func Load(ctx context.Context, pageURL string) (*Visit, error) {
	c := newClient()
	defer c.CloseIdleConnections()
	landed, err := c.land(ctx, pageURL)
	if err != nil {
		return nil, err
	}
	return c.visit(ctx, landed)
}

// LoadAtOrigin is [Load] for a page that must be at the origin of its URL. If it is not, the error is a [*MovedError].
func LoadAtOrigin(ctx context.Context, pageURL string) (*Visit, error) {
	c := newClient()
	defer c.CloseIdleConnections()
	landed, err := c.land(ctx, pageURL)
	if err != nil {
		return nil, err
	}
	if to := canonical(landed.URL); originOf(to) != originOf(canonical(pageURL)) {
		return nil, &MovedError{From: pageURL, To: to}
	}
	return c.visit(ctx, landed)
}

func (c client) visit(ctx context.Context, landed *file) (*Visit, error) {
	if err := requirePage(landed); err != nil {
		return nil, err
	}
	v := &Visit{url: canonical(landed.URL), files: []*file{landed}}
	seen := map[string]bool{v.url.String(): true}
	links := page.MarkupLinks(v.files[0].text, v.url)
	for len(links) > 0 {
		files := v.loadAll(ctx, c, v.unseen(links, seen))
		v.files = append(v.files, files...)
		links = nil
		for _, f := range files {
			links = append(links, f.links()...)
		}
	}
	return v, ctx.Err()
}

// location returns where a response redirects to, or "".
func (f *file) location() string {
	if f.status/100 != 3 || f.status == http.StatusNotModified || !f.header.Has("location") {
		return ""
	}
	to, err := canonical(f.URL).Parse(f.header.Get("location"))
	if err != nil {
		return ""
	}
	return to.String()
}

// destination returns where a file's redirects end, as far as the visit has followed them.
func (v *Visit) destination(f *file) string {
	link := f.location()
	for range maxRedirects {
		u := canonical(link)
		i := slices.IndexFunc(v.files, func(other *file) bool { return u != nil && other.URL == u.String() })
		if i < 0 || v.files[i].location() == "" {
			return link
		}
		link = v.files[i].location()
	}
	return f.location()
}

// links returns what a browser would load next because of a file.
func (f *file) links() []page.Link {
	if to := f.location(); to != "" {
		return []page.Link{{URL: to, Kind: f.Kind, CORS: f.CORS, Media: f.Media}}
	}
	if f.is("text/css") {
		return page.StyleLinks(string(f.text), canonical(f.URL))
	}
	return nil
}

// unseen returns the links that are to be fetched, and marks them as seen.
func (v *Visit) unseen(links []page.Link, seen map[string]bool) (wanted []page.Link) {
	for _, link := range links {
		u := canonical(link.URL)
		if u == nil || seen[u.String()] || isShim(u) {
			continue
		}
		link.URL = u.String()
		seen[link.URL] = true
		if len(seen) > maxFiles {
			v.omitted++
		} else {
			wanted = append(wanted, link)
		}
	}
	return wanted
}

func isShim(u *url.URL) bool {
	name := path.Base(u.Path)
	return name == "crowdcache.js" || name == "crowdcache-sw.js" || name == "crowdcache.json"
}

func (v *Visit) loadAll(ctx context.Context, c client, links []page.Link) []*file {
	files := make([]*file, len(links))
	turns := make(chan struct{}, parallel)
	var loading sync.WaitGroup
	for i, link := range links {
		turns <- struct{}{}
		loading.Go(func() {
			files[i] = v.loadFile(ctx, c, link)
			<-turns
		})
	}
	loading.Wait()
	return files
}

func (v *Visit) loadFile(ctx context.Context, c client, link page.Link) *file {
	if v.isOwn(link.URL) {
		return c.get(ctx, link, nil)
	}
	header := http.Header{"Referer": {originOf(v.url) + "/"}}
	f := c.get(ctx, link, header)
	if f.err != nil || !link.CORS || f.header.Get("access-control-allow-origin") != "" {
		return f
	}
	header.Set("Origin", originOf(v.url))
	f = c.get(ctx, link, header)
	f.needsOrigin = f.header.Get("access-control-allow-origin") != ""
	return f
}
