package gateway

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/engine"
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
	req := Describe(p.Origin, r)
	answer, hit := p.engine.Hit(r.Context(), req)
	if !hit {
		return false
	}
	resp := answer.Response
	defer resp.Body.Close()
	header := w.Header()
	nethttp.Copy(header, resp.Header)
	header["Cache-Status"] = append(header["Cache-Status"], answer.CacheStatus())

	coding := encode.Choose(r, resp.Status, header, resp.Header.Length())
	if coding == encode.Identity {
		p.metrics.CountRequest(req.URL, answer.Outcome)
		w.WriteHeader(resp.Status)
		p.writeBody(w, r, resp)
		return true
	}

	body, err := p.encoded.Get(resp.Digest, coding, resp.Body, resp.Header.Length())
	if err != nil { // The long way can still compress it as it passes, or fetch it again.
		clear(header)
		return false
	}
	p.metrics.CountRequest(req.URL, answer.Outcome)
	encode.Label(header, coding)
	header["Content-Length"] = []string{strconv.Itoa(len(body))}
	w.WriteHeader(resp.Status)
	if sent := gather.Write(w, r, [][]byte{body}); !sent {
		_, _ = w.Write(body) // It fails only if the client has gone.
	}
	return true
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

func (p *proxy) writeBody(w http.ResponseWriter, r *http.Request, resp *engine.Response) {
	if body, inMemory := resp.Body.(*engine.MemoryBody); inMemory {
		sent := gather.Write(w, r, body.Parts)
		if sent {
			return
		}
	}

	buffer := p.buffers.Get()
	defer p.buffers.Put(buffer)
	for rest := resp.Header.Length(); rest > 0; {
		// One long write costs far less than a write for each chunk.
		n, err := io.ReadFull(resp.Body, buffer[:min(rest, int64(len(buffer)))])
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
