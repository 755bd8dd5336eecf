package crowdcache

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

// maxSigned bounds the body that Sign holds back: the signature covers the body,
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
	shareable := s.describe(s.header) != nil
	if s.query.Reduced && (!shareable || !s.query.Selects(nethttp.Lower(s.header))) {
		s.abandoned = true
		s.abandon()
		return
	}
	clear(s.w.Header())
	maps.Copy(s.w.Header(), s.header.Clone())
	if !shareable {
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
	if !s.abandoned && s.release() == nil {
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

func (s *signingWriter) describe(h http.Header) *fmd.FMD {
	header := nethttp.Lower(h)
	// A handler that sends plain HTTP on to HTTPS must not be led into signing
	// that as the HTTPS page.
	if header.Get("location") == s.query.Fetch.URL && s.status/100 == 3 {
		return nil
	}
	f, unshareable := s.query.Describe(s.status, policy.EndToEnd(header), s.asked, time.Now())
	if unshareable != "" {
		return nil
	}
	return f
}

func (s *signingWriter) finish(key ed25519.PrivateKey) {
	s.WriteHeader(http.StatusOK)
	if s.released || s.abandoned {
		return
	}
	header, length := s.w.Header(), strconv.Itoa(len(s.body))
	// net/http would add the type after it has been signed without.
	if _, set := header["Content-Type"]; !set && len(s.body) > 0 {
		header.Set("Content-Type", http.DetectContentType(s.body))
	}
	// A body short of its stated length is a handler that gave up halfway.
	if f := s.describe(header); f != nil && cmp.Or(header.Get("Content-Length"), length) == length {
		if f.Body = chunk.Describe(s.body); f.Sign(key) == nil {
			header.Set(policy.SignatureHeader, policy.FormatSignature(f))
			header.Set("Content-Length", length)
		}
	}
	_ = s.release() // It fails only if the client has gone.
}
