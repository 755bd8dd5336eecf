package stronghttp

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"runtime/debug"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// A slowOrigin sends its header at once, and its body after a delay.
type slowOrigin struct {
	length int
	stated bool
	delay  time.Duration
}

func (o slowOrigin) Fetch(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
	header := policy.Header{"cache-control": {"public, max-age=300"}}
	if o.stated {
		header["content-length"] = []string{strconv.Itoa(o.length)}
	}
	body := io.MultiReader(pause{ctx, o.delay}, bytes.NewReader(make([]byte, o.length)))
	return &engine.Response{Status: 200, Header: header, Body: io.NopCloser(body)}, nil
}

// A pause is an empty reader that takes some time.
type pause struct {
	ctx   context.Context
	delay time.Duration
}

func (p pause) Read([]byte) (int, error) {
	if !task.Sleep(p.ctx, p.delay) {
		return 0, p.ctx.Err()
	}
	return 0, io.EOF
}

// expectSecondRead has an edge read a page twice. It must then be cached, or with a reason be left to the origin.
func expectSecondRead(t *testing.T, origin slowOrigin, reason policy.Reason) {
	defer debug.SetGCPercent(debug.SetGCPercent(10)) // Each step on the way makes a copy of 8 MiB.
	_, key := swarmtest.Key()
	file := swarmtest.Site(t, `{"site": "a", "keys": ["`+key+`"], "strong": {"home": "/ip4/127.0.0.1/tcp/1/p2p/12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN"},
		"routes": [{"match": "https://a.example/*", "consistency": "strong"}]}`)
	synctest.Test(t, func(t *testing.T) {
		net, layout := new(memnet.Network), coherent.Layout{Threshold: time.Second, Fixed: true}
		start := func(id peer.ID) *Routes {
			h, err := net.NewHost(id, 1e12)
			swarmtest.Must(t, err)
			if layout.Home.ID == "" {
				layout.Home = *host.InfoFromHost(h)
			}
			cluster := coherent.New(coherent.Config{Host: h, Log: slog.New(slog.DiscardHandler), Admits: func(peer.ID, []byte) bool { return true }})
			t.Cleanup(func() { cluster.Close(); h.Close() })
			defer cluster.Arrange(layout)
			return New(Config{Cluster: cluster, Site: func() *site.Site { return file }, Origin: origin})
		}
		start("home")
		edge := reader{start("edge")}
		time.Sleep(15 * time.Second) // A new home caches nothing at first.

		request := &policy.Request{Method: "GET", URL: "https://a.example/page"}
		_, err := edge.Do(t.Context(), request)
		swarmtest.Must(t, err)
		answer, err := edge.Do(t.Context(), request)
		swarmtest.Must(t, err)
		if reason != "" {
			if answer.Response != nil || answer.Reason != reason {
				t.Errorf("%+v: got %+v, want %s", origin, answer.Outcome, reason)
			}
			return
		}
		if answer.Source != policy.FromLocal {
			t.Fatalf("%+v: got %+v, want a hit", origin, answer.Outcome)
		}
		if n, err := io.Copy(io.Discard, answer.Response.Body); n != int64(origin.length) || err != nil {
			t.Errorf("%+v: read %d bytes, %v", origin, n, err)
		}
	})
}

func TestABodyIsCachedUpTo8MiBLess128KiB(t *testing.T) {
	for _, stated := range []bool{true, false} {
		expectSecondRead(t, slowOrigin{length: 8<<20 - 128<<10, stated: stated}, "")
		expectSecondRead(t, slowOrigin{length: 8<<20 - 128<<10 + 1, stated: stated}, "too-large")
	}
}

func TestABodyOfUnstatedLengthIsAStreamAfter2Seconds(t *testing.T) {
	expectSecondRead(t, slowOrigin{length: 10, delay: 2*time.Second - 1}, "")
	expectSecondRead(t, slowOrigin{length: 10, delay: 2*time.Second + 1}, "stream")
	expectSecondRead(t, slowOrigin{length: 10, delay: 3 * time.Second, stated: true}, "")
}
