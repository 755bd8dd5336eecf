package crowdcache

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/gateway/gather"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// serveHit answers a plain request from the peer's own copy, if it can. That is most
// of a gateway's work, and needs none of the proxy's copying of requests.
func (p *Peer) serveHit(w http.ResponseWriter, r *http.Request, origin *url.URL, buffers *bufferPool) bool {
	connection := r.Header["Connection"]
	if r.Method != http.MethodGet || r.ContentLength != 0 || r.Header[IntegrityHeader] != nil ||
		len(connection) > 1 || len(connection) == 1 && !strings.EqualFold(connection[0], "keep-alive") {
		return false
	}
	req := nethttp.Request(r, absolute(behind(origin, r.URL)))
	dropEmptyAgent(req)
	answer, hit := p.node.Engine().Hit(r.Context(), req)
	if !hit {
		return false
	}
	resp, header := answer.Response, w.Header()
	defer resp.Body.Close()
	p.countRequest(req.URL, answer.Outcome)
	nethttp.Copy(header, resp.Header)
	header["Cache-Status"] = append(header["Cache-Status"], answer.CacheStatus())
	w.WriteHeader(resp.Status)
	if body, ok := resp.Body.(*engine.InHand); ok && gather.Write(w, r, body.Parts) {
		return true
	}

	buffer := buffers.Get()
	defer buffers.Put(buffer)
	for rest := resp.Header.Length(); rest > 0; {
		// One long write costs far less than a write for each chunk.
		n, err := io.ReadFull(resp.Body, buffer[:min(rest, int64(len(buffer)))])
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		if _, err := w.Write(buffer[:n]); err != nil {
			break // The client has gone.
		}
		rest -= int64(n)
	}
	return true
}

type bufferPool struct{ pool sync.Pool }

type buffer [128 << 10]byte

func (b *bufferPool) Get() []byte {
	if recycled, ok := b.pool.Get().(*buffer); ok {
		return recycled[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(p []byte) { b.pool.Put((*buffer)(p)) }
