// Package signing is the middleware behind crowdcache.Sign, which says what it promises. It runs
// at the origin, and signs the responses to peers' shared fetches.
package signing

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

type handler struct {
	site *site.Site
	key  ed25519.PrivateKey
	next http.Handler
}

// Handler wraps an origin's handler. The key must be one of the site's.
func Handler(s *site.Site, key ed25519.PrivateKey, next http.Handler) http.Handler {
	return &handler{site: s, key: key, next: next}
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get(policy.KeyHeader) == "" {
		h.next.ServeHTTP(w, r)
		return
	}
	r = new(*r) // Its body may be replaced.
	q, ok := claimedQuery(h.site, r)
	if !ok {
		h.next.ServeHTTP(w, r)
		return
	}
	served := h.serveShared(w, r, q)
	if !served {
		h.next.ServeHTTP(w, r)
	}
}

// serveShared answers with the response to the stripped request. If that proves
// unfit for this client it writes nothing, and reports false. A browser cannot make
// that call: it would not see a Set-Cookie, and would obey it.
func (h *handler) serveShared(w http.ResponseWriter, r *http.Request, q *policy.Query) (served bool) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	signer := &signingWriter{w: w, header: w.Header().Clone(), query: q, asked: time.Now(), abandon: cancel}
	defer func() {
		if !signer.abandoned {
			return
		}
		// This is how a proxying handler takes its cancellation.
		p := recover()
		if p != nil && p != http.ErrAbortHandler { //nolint:errorlint // It is a panic value.
			panic(p)
		}
	}()
	h.next.ServeHTTP(signer, stripped(r, q).WithContext(ctx))
	signer.finish(h.key)
	return !signer.abandoned
}

// claimedQuery returns the query whose key the request claims, worked out from
// the request itself. Behind a proxy that ends TLS, only the claim can tell which
// scheme the client used.
func claimedQuery(s *site.Site, r *http.Request) (*policy.Query, bool) {
	for _, scheme := range []string{"https", "http"} {
		req := nethttp.Request(r, scheme+"://"+r.Host+nethttp.Target(r.URL))
		delete(req.Header, policy.KeyHeader)
		if r.UserAgent() == nethttp.UserAgent {
			delete(req.Header, "user-agent")
		}
		q, _ := policy.Match(s, req)
		if q != nil && !q.Whole() {
			q = partOf(q)
		}
		if q != nil && q.Key.String() == r.Header.Get(policy.KeyHeader) {
			return q, true
		}
		if r.TLS != nil {
			break
		}
	}
	return nil, false
}

// partOf returns the query for the head or the slice that a range asks for, or nil.
func partOf(q *policy.Query) *policy.Query {
	q.Take(policy.Sliced)
	part, _ := q.Part()
	if q.Method != http.MethodGet {
		return nil
	}
	return part
}

// stripped returns r with nothing in it that is not in q.Fetch.
func stripped(r *http.Request, q *policy.Query) *http.Request {
	out := new(*r)
	out.Header = nethttp.Canonical(q.Fetch.Header)
	out.Trailer = nil
	out.Form, out.PostForm, out.MultipartForm = nil, nil, nil
	out.Body = io.NopCloser(bytes.NewReader(q.Fetch.Body))
	out.ContentLength = int64(len(q.Fetch.Body))
	if u, err := url.Parse(q.Fetch.URL); err == nil { // r.URL parsed, and this is no more than that.
		out.Header.Set("X-Forwarded-Proto", u.Scheme)
		out.Host = u.Host
		out.RequestURI = nethttp.Target(u)
		u.Scheme, u.Host = "", ""
		out.URL = u
	}
	return out
}
