package crowdcache

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/nethttp"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/site"
)

// maxSigned bounds the body that Sign holds back: the signature covers the body,
// and must be sent ahead of it.
const maxSigned = 16 << 20

// Sign wraps an origin's handler so that the peer who fetches a response can
// share it at once, with no second fetch by a witness.
//
// It acts only on a peer's fetch for the swarm. For that, next sees nothing but
// what is in the key and what the route forwards, and a response that can be
// shared is signed. Every other request reaches next untouched.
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
		signer := &signingWriter{w: w, header: w.Header().Clone(), query: q, asked: time.Now()}
		next.ServeHTTP(signer, stripped(r, q))
		signer.finish(key)
	}), nil
}

// claimedQuery returns the query whose key the request claims, worked out from
// the request itself. Behind a proxy that ends TLS, only the claim can tell which
// scheme the client used.
func claimedQuery(s *site.Site, r *http.Request) *policy.Query {
	for _, scheme := range []string{"https", "http"} {
		q, _ := policy.Match(s, nethttp.Request(r, scheme+"://"+r.Host+nethttp.Target(r.URL)))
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

// A signingWriter holds a response back for as long as it may yet be signed.
type signingWriter struct {
	w      http.ResponseWriter
	header http.Header
	query  *policy.Query
	asked  time.Time

	status   int
	body     []byte
	released bool
}

func (s *signingWriter) Header() http.Header {
	if s.released {
		return s.w.Header() // for trailers
	}
	return s.header
}

func (s *signingWriter) WriteHeader(status int) {
	if s.status != 0 || status < 200 { // Interim responses are only hints.
		return
	}
	s.status = status
	clear(s.w.Header())
	maps.Copy(s.w.Header(), s.header.Clone())
	if s.describe() == nil {
		_ = s.release() // There is no body yet to fail on.
	}
}

func (s *signingWriter) Write(p []byte) (int, error) {
	s.WriteHeader(http.StatusOK)
	if !s.released && len(s.body)+len(p) <= maxSigned {
		s.body = append(s.body, p...)
		return len(p), nil
	}
	if err := s.release(); err != nil {
		return 0, err
	}
	return s.w.Write(p)
}

// Flush implements [http.Flusher]. A handler that flushes wants its bytes seen now.
func (s *signingWriter) Flush() {
	s.WriteHeader(http.StatusOK)
	if s.release() == nil {
		_ = http.NewResponseController(s.w).Flush() // The next Write tells of a failure.
	}
}

// Unwrap lets an [http.ResponseController] set deadlines.
func (s *signingWriter) Unwrap() http.ResponseWriter { return s.w }

func (s *signingWriter) release() (err error) {
	if !s.released {
		s.released = true
		s.w.WriteHeader(s.status)
		if len(s.body) > 0 {
			_, err = s.w.Write(s.body)
		}
	}
	return err
}

func (s *signingWriter) describe() *fmd.FMD {
	header := nethttp.Lower(s.w.Header())
	// A handler that sends plain HTTP on to HTTPS must not be led into signing
	// that as the HTTPS page.
	if header.Get("location") == s.query.Fetch.URL && s.status/100 == 3 {
		return nil
	}
	f, _ := s.query.Describe(s.status, policy.EndToEnd(header), s.asked, time.Now())
	return f
}

func (s *signingWriter) finish(key ed25519.PrivateKey) {
	s.WriteHeader(http.StatusOK)
	if s.released {
		return
	}
	header, length := s.w.Header(), strconv.Itoa(len(s.body))
	// net/http would add the type after it has been signed without.
	if _, set := header["Content-Type"]; !set && len(s.body) > 0 {
		header.Set("Content-Type", http.DetectContentType(s.body))
	}
	// A body short of its stated length is a handler that gave up halfway.
	if f := s.describe(); f != nil && cmp.Or(header.Get("Content-Length"), length) == length {
		if f.Body = chunk.Describe(s.body); f.Sign(key) == nil {
			header.Set(policy.SignatureHeader, policy.FormatSignature(f))
			header.Set("Content-Length", length)
		}
	}
	_ = s.release() // It fails only if the client has gone.
}
