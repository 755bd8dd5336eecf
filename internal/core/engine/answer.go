package engine

import (
	"crypto/sha256"
	"io"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// An Answer is the engine's word on a request: a response, or that the request is passed.
type Answer struct {
	policy.Outcome
	// Response is set unless [Answer.Passed] is true.
	Response *Response
	// Reuse is set by [Engine.Hit].
	Reuse Reuse

	// slices is set if the response's body has yet to be got.
	slices *sliceJob
}

// Pass returns the answer that leaves a request to the origin.
func Pass(reason policy.Reason) Answer { return Answer{Outcome: policy.Forwarded(reason)} }

// Passed reports whether the platform is to send the caller's own request to the origin,
// untouched.
func (a Answer) Passed() bool { return a.Response == nil }

// notCached is the answer to only-if-cached where there is no copy (RFC 9111, section 5.2.1.7).
func notCached() Answer {
	return Answer{
		Outcome:  policy.Forwarded(policy.NotCached),
		Response: &Response{Status: 504, Header: policy.Header{"content-length": {"0"}}, Body: noBody()},
	}
}

// A Response is an HTTP response. Its receiver must close the body, and may do
// so during a read.
type Response struct {
	Status int
	Header policy.Header
	Body   io.ReadCloser
	// Digest is the SHA-256 of a whole body from this peer's store, and otherwise zero.
	Digest [sha256.Size]byte
}

func newResponse(view policy.View, body io.ReadCloser) *Response {
	return &Response{Status: view.Status, Header: view.Header, Body: body}
}

// MemoryBody is the body of a short hit, which is all in memory.
type MemoryBody struct {
	Parts [][]byte // that are yet to be read; they must not be changed
}

func (b *MemoryBody) Read(p []byte) (int, error) {
	if len(b.Parts) == 0 {
		return 0, io.EOF
	}
	n := copy(p, b.Parts[0])
	b.Parts[0] = b.Parts[0][n:]
	if len(b.Parts[0]) == 0 {
		b.Parts = b.Parts[1:]
	}
	return n, nil
}

func (*MemoryBody) Close() error { return nil }

type readCloser struct {
	io.Reader
	io.Closer
}

type closerFunc func()

func (f closerFunc) Close() error {
	f()
	return nil
}

// onClose returns a body that also calls f when it is closed.
func onClose(body io.ReadCloser, f func()) io.ReadCloser {
	return readCloser{Reader: body, Closer: closerFunc(func() {
		_ = body.Close()
		f()
	})}
}

func noBody() io.ReadCloser { return io.NopCloser(io.MultiReader()) }
