package crowdcache

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// Sign wraps an origin's handler so that the peer who fetches a response can
// share it at once, with no second fetch by a witness.
//
// It acts only on a peer's fetch for the swarm. For that, next sees nothing but
// what is in the key and what the route forwards, and a response that can be
// shared is signed. If it cannot, and something was left out, next is called again
// with the request as it came. Every other request reaches next untouched.
//
// A response goes out unsigned, for a witness to cover, if it is over 16 MiB or
// next flushes it. Put compression outside Sign, and inside it whatever sets
// headers such as Content-Security-Policy.
func Sign(s *Site, key ed25519.PrivateKey, next http.Handler) (http.Handler, error) {
	if key == nil {
		return nil, errors.New("there is no key; pass the result of LoadKey")
	}
	if err := s.check(key); err != nil {
		return nil, err
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get(policy.KeyHeader) == "" {
			next.ServeHTTP(w, r)
			return
		}
		r = new(*r) // Its body may be replaced.
		q := claimedQuery(s.parsed, r)
		if q == nil {
			next.ServeHTTP(w, r)
			return
		}
		if !serveShared(w, r, q, key, next) {
			next.ServeHTTP(w, r)
		}
	}), nil
}

// serveShared answers with the response to the stripped request. If that proves
// unfit for this client it writes nothing, and reports false. A browser cannot make
// that call: it would not see a Set-Cookie, and would obey it.
func serveShared(w http.ResponseWriter, r *http.Request, q *policy.Query, key ed25519.PrivateKey, next http.Handler) (served bool) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	signer := &signingWriter{w: w, header: w.Header().Clone(), query: q, asked: time.Now(), abandon: cancel}
	defer func() {
		if !signer.abandoned {
			return
		}
		// This is how a proxying handler takes its cancellation.
		if p := recover(); p != nil && p != http.ErrAbortHandler { //nolint:errorlint // It is a panic value.
			panic(p)
		}
	}()
	next.ServeHTTP(signer, stripped(r, q).WithContext(ctx))
	signer.finish(key)
	return !signer.abandoned
}

// claimedQuery returns the query whose key the request claims, worked out from
// the request itself. Behind a proxy that ends TLS, only the claim can tell which
// scheme the client used.
func claimedQuery(s *site.Site, r *http.Request) *policy.Query {
	for _, scheme := range []string{"https", "http"} {
		req := nethttp.Request(r, scheme+"://"+r.Host+nethttp.Target(r.URL))
		if delete(req.Header, policy.KeyHeader); r.UserAgent() == nethttp.UserAgent {
			delete(req.Header, "user-agent")
		}
		q, _ := policy.Match(s, req)
		if q != nil && q.Whole() && q.Key.String() == r.Header.Get(policy.KeyHeader) {
			return q
		}
		if r.TLS != nil {
			break
		}
	}
	return nil
}

// stripped returns r with nothing in it that is not in q.Fetch.
func stripped(r *http.Request, q *policy.Query) *http.Request {
	out := new(*r)
	out.Header, out.Trailer = nethttp.Canonical(q.Fetch.Header), nil
	out.Form, out.PostForm, out.MultipartForm = nil, nil, nil
	out.Body, out.ContentLength = io.NopCloser(bytes.NewReader(q.Fetch.Body)), int64(len(q.Fetch.Body))
	if u, err := url.Parse(q.Fetch.URL); err == nil { // r.URL parsed, and this is no more than that.
		out.Header.Set("X-Forwarded-Proto", u.Scheme)
		out.Host, out.RequestURI = u.Host, nethttp.Target(u)
		u.Scheme, u.Host = "", ""
		out.URL = u
	}
	return out
}
