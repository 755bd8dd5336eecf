package node

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func TestASilentMemberHoldsUpNeitherTheSetNorItsReaders(t *testing.T) {
	inWorld(t, `, "nodes": ["/3", "/4", "/hangs"]`, []complex128{0, 10, 20i, 30, 40, 50, 60, 70}, func(w *world) {
		hosts := w.hosts
		resolving := func(cfg *Config) {
			cfg.Resolve = func(ctx context.Context, name string) (peer.AddrInfo, error) {
				if i, err := strconv.Atoi(name[1:]); err == nil {
					return *host.InfoFromHost(hosts[i]), nil
				}
				<-ctx.Done()
				return peer.AddrInfo{}, ctx.Err()
			}
		}
		publisher, reader := w.start(w.host(5), resolving), w.start(w.host(6), resolving)
		w.hosts[3].Vanish()
		w.read(publisher.engine, "a")
		time.Sleep(20 * time.Second)
		f := w.nodes[4].engine.Offer(w.key())
		if f == nil {
			w.Fatal("the other member lacks it")
		}
		m := &wire.RequestChunk{Key: f.Key, IDs: f.Body.IDs[:1], Route: w.site.Routes[0].ID}
		publisher.cfg.Store.Delete(f.Key)
		if data, err := reader.own().Locate(w.Context(), m); err != nil || f.Body.Verify(0, data) != nil {
			w.Errorf("got %d bytes, %v", len(data), err)
		}
	})
}
