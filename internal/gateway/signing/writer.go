package signing

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// maxSigned bounds the body that is held back: the signature covers the body,
// and must be sent ahead of it.
const maxSigned = 16 << 20

// A signingWriter holds a response back for as long as it may yet be signed.
type signingWriter struct {
	w       http.ResponseWriter
	header  http.Header
	query   *policy.Query
	asked   time.Time
	abandon context.CancelFunc

	status              int
	body                []byte
	released, abandoned bool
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
	_, shareable := s.describe(s.header)
	suitsClient := shareable && s.query.Selects(nethttp.Lower(s.header))
	if s.query.Reduced && !suitsClient {
		s.abandoned = true
		s.abandon()
		return
	}
	clear(s.w.Header())
	maps.Copy(s.w.Header(), s.header.Clone())
	if !shareable || nethttp.Lower(s.header).Length() > maxSigned {
		_ = s.release() // There is no body yet to fail on.
	}
}

func (s *signingWriter) Write(p []byte) (int, error) {
	s.WriteHeader(http.StatusOK)
	if s.abandoned {
		return 0, context.Canceled
	}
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
	if s.abandoned {
		return
	}
	if err := s.release(); err == nil {
		_ = http.NewResponseController(s.w).Flush() // The next Write tells of a failure.
	}
}

// Unwrap lets an [http.ResponseController] set deadlines.
func (s *signingWriter) Unwrap() http.ResponseWriter { return s.w }

// release sends what has been held back. Whatever comes after goes straight out.
func (s *signingWriter) release() error {
	if s.released {
		return nil
	}
	s.released = true
	s.w.WriteHeader(s.status)
	if len(s.body) == 0 {
		return nil
	}
	_, err := s.w.Write(s.body)
	return err
}

// describe returns the FMD of a response with this header, less its body, if it may be shared.
func (s *signingWriter) describe(h http.Header) (f *fmd.FMD, shareable bool) {
	header := nethttp.Lower(h)
	// A handler that sends plain HTTP on to HTTPS must not be led into signing
	// that as the HTTPS page.
	if header.Get("location") == s.query.Fetch.URL && s.status/100 == 3 {
		return nil, false
	}
	status := s.status
	if s.query.ForHead() || s.query.ForSlice() {
		policy.Dated(header, time.Now()) // net/http will.
		part, isPart := s.query.AsPart(status, header, time.Now())
		if !isPart {
			return nil, false
		}
		status, header = http.StatusOK, part
	}
	f, objection := s.query.Describe(status, policy.EndToEnd(header), s.asked, time.Now())
	return f, objection == ""
}

// finish signs the response if it is still held back, and sends it.
func (s *signingWriter) finish(key ed25519.PrivateKey) {
	s.WriteHeader(http.StatusOK)
	if s.released || s.abandoned {
		return
	}
	s.sign(key)
	_ = s.release() // It fails only if the client has gone.
}

// sign adds the signature to the header, unless the response is unfit for one.
func (s *signingWriter) sign(key ed25519.PrivateKey) {
	header := s.w.Header()
	// net/http would add the type after it has been signed without.
	if _, set := header["Content-Type"]; !set && len(s.body) > 0 {
		header.Set("Content-Type", http.DetectContentType(s.body))
	}
	f, shareable := s.describe(header)
	length := strconv.Itoa(len(s.body))
	// A body short of its stated length is a handler that gave up halfway.
	whole := cmp.Or(header.Get("Content-Length"), length) == length
	if !shareable || !whole {
		return
	}
	f.Body = chunk.Describe(s.body)
	if s.query.ForHead() {
		f.Body = chunk.Describe(nil)
	}
	signatures, err := policy.Signatures(f, key)
	if err != nil {
		return
	}
	nethttp.Copy(header, signatures)
	header.Set("Content-Length", length)
}
