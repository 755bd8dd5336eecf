// Package encode compresses responses for HTTP clients. Copies are kept and shared decoded, so
// that one serves every client.
package encode

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

// A Coding is a value of Content-Encoding.
type Coding string

// The codings.
const (
	Identity Coding = ""
	Gzip     Coding = "gzip"
	Brotli   Coding = "br"
)

// minLength is the shortest body that is worth the coding's own bytes.
const minLength = 256

// Choose returns the coding in which a client is to get a response. length is the body's, or -1.
// If the choice depends on the request, it says so in the response's Vary.
func Choose(r *http.Request, status int, response http.Header, length int64) Coding {
	if !isCompressible(status, response) || length >= 0 && length < minLength {
		return Identity
	}
	if !hasMember(response["Vary"], "accept-encoding") {
		response["Vary"] = append(response["Vary"], "Accept-Encoding")
	}
	if r.Method == http.MethodHead || r.Header["Range"] != nil {
		return Identity
	}
	return Preferred(r)
}

// Preferred returns the coding that a client would most like for text.
func Preferred(r *http.Request) Coding {
	accepted := r.Header["Accept-Encoding"]
	brotli, gzip := Weight(accepted, Brotli), Weight(accepted, Gzip)
	switch {
	case brotli > 0 && brotli >= gzip:
		return Brotli
	case gzip > 0:
		return Gzip
	}
	return Identity
}

func isCompressible(status int, h http.Header) bool {
	hasWholeBody := status >= 200 && status != 204 && status != 206 && status != 304
	contentType := h.Get("Content-Type")
	return hasWholeBody && deflate.Compressible(contentType) &&
		!strings.HasPrefix(contentType, "text/event-stream") && // Each event would wait for its own flush.
		h["Content-Encoding"] == nil && MayTransform(h)
}

// MayTransform reports whether a response lets a proxy change its body (RFC 9111, section 5.2.2.6).
func MayTransform(response http.Header) bool {
	return !hasMember(response["Cache-Control"], "no-transform")
}

func hasMember(fields []string, member string) bool {
	for _, field := range fields {
		for item := range strings.SplitSeq(field, ",") {
			if strings.EqualFold(strings.TrimSpace(item), member) {
				return true
			}
		}
	}
	return false
}

// Weight returns how much an Accept-Encoding field wants a coding, from 0 to 1 (RFC 9110, section 12.5.3).
func Weight(fields []string, coding Coding) float64 {
	anyOther := 0.0
	for _, field := range fields {
		for item := range strings.SplitSeq(field, ",") {
			name, parameter, _ := strings.Cut(item, ";")
			name = strings.TrimSpace(name)
			if strings.EqualFold(name, string(coding)) {
				return quality(parameter)
			}
			if name == "*" {
				anyOther = quality(parameter)
			}
		}
	}
	return anyOther
}

func quality(parameter string) float64 {
	_, text, weighted := strings.Cut(parameter, "=")
	if !weighted {
		return 1
	}
	q, _ := strconv.ParseFloat(strings.TrimSpace(text), 64) // One that is malformed refuses the coding.
	return q
}

// Label changes a header into that of its encoded body, whose length is not known.
func Label(h http.Header, coding Coding) {
	MarkChanged(h)
	h["Content-Encoding"] = []string{string(coding)}
}

// MarkChanged removes from a header what holds only for the very bytes that the origin sent.
func MarkChanged(h http.Header) {
	for _, name := range []string{"Content-Length", "Accept-Ranges", "Content-Digest", "Repr-Digest", "Content-Md5"} {
		delete(h, name)
	}
	if etag := h["Etag"]; len(etag) > 0 && !strings.HasPrefix(etag[0], "W/") {
		h["Etag"] = []string{"W/" + etag[0]}
	}
}
