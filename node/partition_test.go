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

	"github.com/crowdcache/crowdcache/internal/engine"
	"github.com/crowdcache/crowdcache/internal/memnet"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/store"
	"github.com/crowdcache/crowdcache/internal/swarmtest"
)

// countingOrigin answers each URL with itself, many times over.
type countingOrigin struct{ atomic.Int64 }

func (o *countingOrigin) Fetch(_ context.Context, f policy.Fetch) (*engine.Response, error) {
	o.Add(1)
	body := io.NopCloser(strings.NewReader(strings.Repeat(f.URL, 1000)))
	return &engine.Response{Status: 200, Header: policy.Header{"cache-control": {"max-age=9999"}}, Body: body}, nil
}

func TestAPartitionHeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := swarmtest.Site(t, `{"site": "a", "routes": [{"match": "https://a.example/*", "trust": "members"}]}`)
		net, origin := &memnet.Network{RTT: 20 * time.Millisecond}, new(countingOrigin)
		var nodes []*Node
		var hosts []*memnet.Host
		for i := range 12 {
			id, _ := multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)
			h, _ := net.NewHost(peer.ID(id), 1e9)
			hosts = append(hosts, h)
			copies, _ := store.Open(new(store.Memory), 1<<20)
			n, err := New(Config{
				Host: h, Site: s, Store: copies, Origin: origin, Log: slog.New(slog.DiscardHandler), UploadLimit: 1 << 30,
				Count: func(policy.Source, int64) {}, Bootstrap: []peer.AddrInfo{*host.InfoFromHost(hosts[0])},
			})
			swarmtest.Must(t, err)
			defer stop(n)
			n.Join()
			nodes = append(nodes, n)
			time.Sleep(time.Second)
		}
		fetchesFor := func(url string) int64 {
			before := origin.Load()
			for _, n := range nodes {
				answer, err := n.engine.Do(t.Context(), &policy.Request{Method: "GET", URL: url})
				swarmtest.Must(t, err)
				body, err := io.ReadAll(answer.Response.Body)
				if answer.Response.Body.Close(); err != nil || string(body) != strings.Repeat(url, 1000) {
					t.Fatalf("a wrong body, %v", err)
				}
				time.Sleep(5 * time.Second)
			}
			return origin.Load() - before
		}

		for i, h := range hosts {
			h.Partition(i % 2)
		}
		fetchesFor("https://a.example/while-they-find-out")
		time.Sleep(30 * time.Minute)
		if n := fetchesFor("https://a.example/apart"); n != 2 {
			t.Errorf("two halves made %d fetches", n)
		}
		for _, h := range hosts {
			h.Partition(0)
		}
		time.Sleep(2 * rejoinEvery)
		if n := fetchesFor("https://a.example/together"); n != 1 {
			t.Errorf("the healed swarm made %d fetches", n)
		}
	})
}
