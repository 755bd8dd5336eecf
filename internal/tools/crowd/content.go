package crowd

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/tools/crowd/browser"
)

// laterPages is how many other pages a visitor may go on to.
const laterPages = 10

// A file is a response with the status 200.
type file struct {
	url    string
	header http.Header
	// body is decoded. gzipped is nil unless that is shorter.
	body, gzipped []byte
}

func newFile(url string, header http.Header, body []byte) *file {
	f := &file{url: url, header: header, body: body}
	if deflate.Compressible(header.Get("Content-Type")) {
		gzipped, _ := encode.Compress(bytes.NewReader(body), encode.Gzip) // Memory does not fail.
		if len(gzipped) < len(body) {
			f.gzipped = gzipped
		}
	}
	return f
}

// sent returns the body as it travels.
func (f *file) sent() []byte {
	if f.gzipped != nil {
		return f.gzipped
	}
	return f.body
}

func (f *file) is(mediaType string) bool {
	return strings.HasPrefix(strings.ToLower(f.header.Get("Content-Type")), mediaType)
}

// Content is what a site has. It is that site's app, as a handler and as a round tripper. It is safe for concurrent use.
type Content struct {
	origin *url.URL
	// pages has the one at which visitors arrive first.
	pages []browser.Page
	files map[string]*file // by request URI
	// bytes is what that page weighs as it travels.
	bytes int
	// notes say what was left out of a real page.
	notes []string
}

// LoadContent returns the page that a configuration names.
func LoadContent(ctx context.Context, cfg Config) (*Content, error) {
	switch {
	case cfg.URL != "":
		return download(ctx, cfg.URL)
	case cfg.HAR != "":
		return readHAR(cfg.HAR)
	}
	return newContent(madeUpPage(cfg), nil), nil
}

// newContent takes a page's HTML and then its files, all of one origin. It makes later pages that
// differ from it in the URLs of their HTML and their pictures.
func newContent(files []*file, notes []string) *Content {
	origin, _ := url.Parse(files[0].url) // It has been checked.
	c := &Content{origin: &url.URL{Scheme: origin.Scheme, Host: origin.Host}, files: map[string]*file{}, notes: notes}
	for _, f := range files {
		c.bytes += len(f.sent())
	}
	for n := range 1 + laterPages {
		var urls []string
		for i, f := range files {
			target := c.target(f.url)
			if n > 0 && (i == 0 || f.is("image/")) {
				target = fmt.Sprintf("/page-%c%s", 'a'+n, target)
			}
			c.files[target] = f
			urls = append(urls, c.origin.String()+target)
		}
		c.pages = append(c.pages, browser.Page{URL: urls[0], Files: urls[1:]})
	}
	return c
}

// Origin returns the site's scheme and host.
func (c *Content) Origin() string { return c.origin.String() }

func (c *Content) target(url string) string { return strings.TrimPrefix(url, c.origin.String()) }

// withTag returns the content with a tag in each page, and with some more files by their paths.
func (c *Content) withTag(tag string, more map[string]*file) *Content {
	tagged := *c
	tagged.files = more
	maps.Copy(tagged.files, c.files)
	for _, page := range c.pages {
		f := c.files[c.target(page.URL)]
		tagged.files[c.target(page.URL)] = newFile(f.url, f.header, append(bytes.Clone(f.body), tag...))
	}
	return &tagged
}

// right reports whether some parts make up a URL's body, which in a page may have gained a tag.
func (c *Content) right(url, tag string, parts [][]byte) bool {
	f := c.files[c.target(url)]
	if f.is("text/html") {
		return bytes.Equal(bytes.Replace(bytes.Join(parts, nil), []byte(tag), nil, 1), f.body)
	}
	rest := f.body
	for _, part := range parts {
		var same bool
		rest, same = bytes.CutPrefix(rest, part)
		if !same {
			return false
		}
	}
	return len(rest) == 0
}

func (c *Content) respond(r *http.Request) (status int, header http.Header, body []byte) {
	f, found := c.files[r.URL.RequestURI()]
	if !found {
		return http.StatusNotFound, http.Header{}, nil
	}
	header, body = f.header.Clone(), f.body
	if f.gzipped != nil && encode.Weight(r.Header["Accept-Encoding"], encode.Gzip) > 0 {
		header.Set("Content-Encoding", string(encode.Gzip))
		body = f.gzipped
	}
	header.Set("Content-Length", strconv.Itoa(len(body)))
	return http.StatusOK, header, body
}

func (c *Content) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	status, header, body := c.respond(r)
	maps.Copy(w.Header(), header)
	w.WriteHeader(status)
	_, _ = w.Write(body) // It fails only if the client has gone.
}

func (c *Content) RoundTrip(r *http.Request) (*http.Response, error) {
	status, header, body := c.respond(r)
	return &http.Response{
		StatusCode:    status,
		Header:        header,
		ContentLength: int64(len(body)),
		Body:          io.NopCloser(bytes.NewReader(body)),
		Request:       r,
	}, nil
}
