package gateway

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/gateway/gather"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// serveHit answers a plain request from the peer's own copy, if it can. That is most
// of a gateway's work, and needs none of the proxy's copying of requests.
func (p *proxy) serveHit(w http.ResponseWriter, r *http.Request) (served bool) {
	if !isPlainGet(r) {
		return false
	}
	key := hitKey{target: r.RequestURI, coding: encode.Preferred(r)}
	hit, known := p.recent.Get(key)
	if known && p.engine.MayReuse(hit.reuse, r.Header) {
		p.metrics.CountBytes(policy.FromLocal, hit.plainLength)
		p.send(w, r, hit)
		return true
	}

	req := Describe(p.Origin, r)
	answer, found := p.engine.Hit(r.Context(), req)
	if !found {
		return false
	}
	defer answer.Response.Body.Close()
	hit, err := p.prepare(r, req.URL, answer)
	if err != nil { // The long way can still compress it as it passes, or fetch it again.
		return false
	}
	if hit.isSmall() && r.RequestURI != "" && p.engine.MayReuse(hit.reuse, r.Header) {
		p.recent.Put(key, hit, time.Second)
	}
	p.send(w, r, hit)
	return true
}

// The proxy keeps its latest few short hits ready to send. In a crowd, most requests are for those.
const maxRecentHits, maxRecentLength = 128, 320 << 10

type hitKey struct {
	target string
	coding encode.Coding
}

// A preparedHit is a response as it is sent. It does not change.
type preparedHit struct {
	url         string
	outcome     policy.Outcome
	reuse       engine.Reuse
	plainLength int64

	status int
	header http.Header
	// The body is length bytes from stream, or else parts.
	length int64
	parts  [][]byte
	stream io.Reader
}

func (h *preparedHit) isSmall() bool { return h.stream == nil && h.length <= maxRecentLength }

func (p *proxy) prepare(r *http.Request, url string, answer engine.Answer) (*preparedHit, error) {
	resp := answer.Response
	length := resp.Header.Length()
	header := nethttp.Canonical(resp.Header)
	header["Cache-Status"] = slices.Concat(header["Cache-Status"], []string{answer.CacheStatus()})
	p.relocate(r, header)
	hit := &preparedHit{
		url:         url,
		outcome:     answer.Outcome,
		reuse:       answer.Reuse,
		plainLength: length,
		status:      resp.Status,
		header:      header,
		length:      length,
	}

	coding := encode.Choose(r, resp.Status, header, length)
	inMemory, isInMemory := resp.Body.(*engine.MemoryBody)
	switch {
	case coding != encode.Identity:
		body, err := p.encoded.Get(resp.Digest, coding, resp.Body, length)
		if err != nil {
			return nil, err
		}
		encode.Label(header, coding)
		header["Content-Length"] = []string{strconv.Itoa(len(body))}
		hit.parts = [][]byte{body}
		hit.length = int64(len(body))
	case isInMemory:
		hit.parts = inMemory.Parts
	default:
		hit.stream = resp.Body
	}
	return hit, nil
}

func (p *proxy) send(w http.ResponseWriter, r *http.Request, hit *preparedHit) {
	p.metrics.CountRequest(hit.url, hit.outcome)
	header := w.Header()
	for name, values := range hit.header {
		header[name] = slices.Clip(values) // Whoever adds a value must not write into these.
	}
	w.WriteHeader(hit.status)
	if hit.stream != nil {
		p.copyBody(w, hit.stream, hit.length)
		return
	}
	if sent := gather.Write(w, r, hit.parts); sent {
		return
	}
	for _, part := range hit.parts {
		_, _ = w.Write(part) // It fails only if the client has gone.
	}
}

// isPlainGet reports whether a request would reach the engine as it is, with nothing for the
// reverse proxy or the transport to take out.
func isPlainGet(r *http.Request) bool {
	if r.Method != http.MethodGet || r.ContentLength != 0 || r.Header[integrityHeader] != nil {
		return false
	}
	connection := r.Header["Connection"]
	if len(connection) == 0 {
		return true
	}
	return len(connection) == 1 && strings.EqualFold(connection[0], "keep-alive")
}

func (p *proxy) copyBody(w http.ResponseWriter, body io.Reader, length int64) {
	buffer := p.buffers.Get()
	defer p.buffers.Put(buffer)
	for rest := length; rest > 0; {
		// One long write costs far less than a write for each chunk.
		n, err := io.ReadFull(body, buffer[:min(rest, int64(len(buffer)))])
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		if _, err := w.Write(buffer[:n]); err != nil {
			return // The client has gone.
		}
		rest -= int64(n)
	}
}

// A bufferPool is an [net/http/httputil.BufferPool].
type bufferPool struct{ pool sync.Pool }

type buffer [128 << 10]byte

func (b *bufferPool) Get() []byte {
	if recycled, ok := b.pool.Get().(*buffer); ok {
		return recycled[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(p []byte) { b.pool.Put((*buffer)(p)) }
