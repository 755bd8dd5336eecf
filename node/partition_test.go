package node

import (
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/swarm/routing"
)

func TestAPartitionHeals(t *testing.T) {
	inWorld(t, "", make([]complex128, 12), func(w *world) {
		fetchesFor := func(path string) int64 {
			before := w.fetches.Load()
			for _, n := range w.nodes {
				w.read(n.engine, path)
				time.Sleep(5 * time.Second)
			}
			return w.fetches.Load() - before
		}

		for i, h := range w.hosts {
			h.Partition(i % 2)
		}
		fetchesFor("while-they-find-out")
		time.Sleep(30 * time.Minute)
		if n := fetchesFor("apart"); n != 2 {
			w.Errorf("two halves made %d fetches", n)
		}
		for _, h := range w.hosts {
			h.Partition(0)
		}
		time.Sleep(2 * routing.RejoinEvery)
		if n := fetchesFor("together"); n != 1 {
			w.Errorf("the healed swarm made %d fetches", n)
		}
	})
}
