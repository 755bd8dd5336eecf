// Package nethttp translates between net/http and the engine, which cannot
// import it.
package nethttp

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Lower copies a header into the engine's form.
func Lower(h http.Header) policy.Header {
	out := make(policy.Header, len(h))
	for name, values := range h {
		name = strings.ToLower(name)
		if len(values) > 0 {
			out[name] = append(out[name], values...)
		}
	}
	return out
}

// Canonical copies a header into net/http's form.
func Canonical(h policy.Header) http.Header {
	out := make(http.Header, len(h)+1)
	Copy(out, h)
	return out
}

// Copy sets each of a header's fields in one of net/http's.
func Copy(to http.Header, from policy.Header) {
	all := make([]string, 0, len(from)) // Most fields have one value, and share this.
	for name, values := range from {
		all = append(all, values...)
		to[http.CanonicalHeaderKey(name)] = slices.Clip(all[len(all)-len(values):])
	}
}

// Request describes r, whose URL is the given one. If the engine reads the body,
// r.Body is replaced by one that starts over, so r must be the caller's to change.
func Request(r *http.Request, url string) *policy.Request {
	req := &policy.Request{Method: r.Method, URL: url, Header: Lower(r.Header)}
	if req.Method == "" {
		req.Method = http.MethodGet
	}
	// To a client a length of zero means "unknown". An HTTP/2 server means it, but
	// sets Body all the same.
	receivedEmpty := r.RequestURI != "" && r.ContentLength == 0
	if r.Body == nil || r.Body == http.NoBody || receivedEmpty {
		return req
	}
	req.Body = func(limit int) ([]byte, bool) {
		if r.ContentLength > int64(limit) {
			return nil, false
		}
		original := r.Body
		body, err := io.ReadAll(io.LimitReader(original, int64(limit)+1))
		var rest io.Reader = original
		if err != nil {
			rest = errorReader{err}
		}
		r.Body = Body{Reader: io.MultiReader(bytes.NewReader(body), rest), Closer: original}
		return body, err == nil && len(body) <= limit
	}
	return req
}

type errorReader struct{ err error }

func (r errorReader) Read([]byte) (int, error) { return 0, r.err }

// A Body is read through one thing and closed through another.
type Body struct {
	io.Reader
	io.Closer
}

// Target returns the path and query of u as they were written. net/url would
// encode again a path that it finds untidy, and make "/a%2Fb|" into "/a/b%7C".
func Target(u *url.URL) string {
	if u.Opaque != "" {
		return strings.TrimPrefix(u.RequestURI(), u.Scheme+"://"+u.Host)
	}
	path := u.EscapedPath()
	printable := !strings.ContainsFunc(u.RawPath, func(r rune) bool { return r <= ' ' || r > '~' || r == '?' || r == '#' })
	if decoded, err := url.PathUnescape(u.RawPath); err == nil && decoded == u.Path && printable {
		path = u.RawPath
	}
	if path == "" {
		path = "/"
	}
	if u.RawQuery != "" || u.ForceQuery {
		path += "?" + u.RawQuery
	}
	return path
}

// Verbatim makes net/http send the [Target] of u.
func Verbatim(u *url.URL) {
	if target := Target(u); target != u.RequestURI() {
		u.Opaque, _, _ = strings.Cut(target, "?")
		if strings.HasPrefix(u.Opaque, "//") {
			u.Opaque = "//" + u.Host + u.Opaque
		}
	}
}

// A RoundTripFunc is an [http.RoundTripper].
type RoundTripFunc func(*http.Request) (*http.Response, error)

// RoundTrip implements [http.RoundTripper].
func (f RoundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// SameOrigin reports whether two absolute URLs have one scheme, host and port.
func SameOrigin(a, b *url.URL) bool {
	first, err := digest.CanonicalURL(a.Scheme+"://"+a.Host, nil)
	second, _ := digest.CanonicalURL(b.Scheme+"://"+b.Host, nil)
	return err == nil && first == second
}

// Response returns the engine's response to req in net/http's form.
func Response(req *http.Request, r *engine.Response) *http.Response {
	resp := &http.Response{
		Status:        strconv.Itoa(r.Status) + " " + http.StatusText(r.Status),
		StatusCode:    r.Status,
		Proto:         "HTTP/1.1",
		ProtoMajor:    1,
		ProtoMinor:    1,
		Header:        Canonical(r.Header),
		Body:          r.Body,
		ContentLength: r.Header.Length(),
		Request:       req,
	}
	if r.Status == http.StatusNoContent || r.Status == http.StatusNotModified {
		resp.ContentLength = 0
	}
	return resp
}
