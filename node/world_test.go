package node

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// A world is nodes on a plane in memory, on synctest's clock, where an hour takes no time
// and a delay is exact. Its origin is 100 ms away, and answers each URL with itself many times over.
type world struct {
	*testing.T
	site    *site.Site
	net     *memnet.Network
	hosts   []*memnet.Host
	nodes   []*Node
	fetches atomic.Int64
}

// inWorld starts a node at each place, which is in milliseconds of round trip. The first
// three are the landmarks.
func inWorld(t *testing.T, route string, places []complex128, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, net: &memnet.Network{RTT: time.Millisecond}}
		var landmarks []string
		for i, at := range places {
			h := w.host(at)
			if i < 3 {
				landmarks = append(landmarks, fmt.Sprintf(`"%s/p2p/%s"`, h.Addrs()[0], h.ID()))
			}
		}
		w.site = swarmtest.Site(t, fmt.Sprintf(`{"site": "a", "waitMs": 3000, "placement": {"landmarks": [%s]},
			"routes": [{"match": "https://a.example/*", "trust": "members"%s}]}`, strings.Join(landmarks, ","), route))
		for _, h := range w.hosts {
			w.start(h)
		}
		time.Sleep(time.Minute)
		test(w)
	})
}

func (w *world) host(at complex128) *memnet.Host {
	id, _ := multihash.Sum(fmt.Append(nil, len(w.hosts)), multihash.SHA2_256, -1)
	h, _ := w.net.NewHost(peer.ID(id), 1e9)
	h.At, w.hosts = at*1e6, append(w.hosts, h)
	return h
}

func (w *world) start(h *memnet.Host, options ...func(*Config)) *Node {
	copies, _ := store.Open(new(store.Memory), 1<<20)
	cfg := Config{
		Host: h, Site: w.site, Store: copies, Origin: w, Log: slog.New(slog.DiscardHandler), UploadLimit: 1 << 30, Web: Web{Serves: true},
		Count: func(policy.Source, int64) {}, Bootstrap: []peer.AddrInfo{*host.InfoFromHost(w.hosts[0])},
	}
	for _, option := range options {
		option(&cfg)
	}
	n, err := New(cfg)
	swarmtest.Must(w, err)
	w.Cleanup(func() { stop(n) })
	n.Join()
	w.nodes = append(w.nodes, n)
	time.Sleep(time.Second)
	return n
}

func bodyOf(url string) string { return strings.Repeat(url, 60_000/len(url)) }

func (w *world) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	w.fetches.Add(1)
	task.Sleep(ctx, 100*time.Millisecond)
	return &engine.Response{Status: 200, Header: policy.Header{"cache-control": {"max-age=9999"}}, Body: io.NopCloser(strings.NewReader(bodyOf(f.URL)))}, nil
}

// read checks a path's body, and returns how long that took.
func (w *world) read(e *engine.Engine, path string) time.Duration {
	w.Helper()
	url, start := "https://a.example/"+path, time.Now()
	answer, err := e.Do(w.Context(), &policy.Request{Method: "GET", URL: url})
	swarmtest.Must(w, err)
	defer answer.Response.Body.Close()
	if body, err := io.ReadAll(answer.Response.Body); err != nil || string(body) != bodyOf(url) {
		w.Errorf("a wrong body, %v", err)
	}
	return time.Since(start)
}

// key is that of the object "a".
func (w *world) key() digest.Key {
	q, _ := policy.Match(w.site, &policy.Request{Method: "GET", URL: "https://a.example/a"})
	return q.Key
}
