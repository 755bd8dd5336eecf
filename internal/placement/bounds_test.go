package placement

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/group"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/memnet"
)

// loneGrouper returns a grouper that sends no updates, and whose client reaches its own node.
func loneGrouper(t *testing.T) *grouper {
	id, err := peer.Decode("12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN")
	swarmtest.Must(t, err)
	h, err := new(memnet.Network).NewHost(id, 1e12)
	swarmtest.Must(t, err)
	cfg := &Config{Self: contact.NewSelf(h, nil), Tasks: task.NewGroup(), Log: slog.New(slog.DiscardHandler)}
	t.Cleanup(func() { cfg.Tasks.Close(); h.Close() })
	cfg.Store, err = store.Open(new(store.Memory), 1<<30)
	swarmtest.Must(t, err)
	cfg.Reputation = reputation.New(nil, cfg.Log)
	server := rpc.NewServer(cfg.Tasks, cfg.Reputation, cfg.Log)
	cfg.Client = rpc.NewClient(rpc.ClientConfig{
		Self: cfg.Self, Site: func() *site.Site { return new(site.Site) }, Reputation: cfg.Reputation, Local: server, Log: cfg.Log,
	})
	g := newGrouper(cfg, nil)
	g.updating = cfg.Tasks.Worker(func(context.Context) time.Duration { return 0 })
	rpc.Handle(server, g.handleFollow)
	return g
}

func (g *grouper) followedBy(t *testing.T, i int) error {
	from := wire.Contact{ID: wire.PeerID(fmt.Sprint("follower ", i))}
	return g.handleFollow(t.Context(), from, new(wire.Follow), func(wire.Message) error { return nil })
}

func TestThe129thFollowerIsRefusedAndLeavesTheNodeOutOfItsGroup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := loneGrouper(t)
		for i := range 128 {
			swarmtest.Must(t, g.followedBy(t, i))
		}
		self := g.cfg.Self.Bare()
		g.group.Choose([]group.Candidate{{Contact: self}}, time.Second, 1)
		err := g.follow(t.Context(), self)
		if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Code != wire.Busy || len(g.group.Members()) != 0 {
			t.Errorf("it got %v, and has %d members", err, len(g.group.Members()))
		}
		if err := g.followedBy(t, 0); err != nil {
			t.Errorf("a renewal got %v", err)
		}
	})
}

func TestAFirstFollowerIsToldOfTheLatest4096Objects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := loneGrouper(t)
		key := func(i int) digest.Key { return digest.Key{1, byte(i), byte(i >> 8)} }
		for i := range 4097 {
			f := &fmd.FMD{Key: key(i), Status: 200, Body: chunk.Describe(nil), Made: time.Now(), Expires: time.Now().Add(time.Hour)}
			swarmtest.Must(t, g.cfg.Store.Update(f.Key, func(r *store.Record) bool {
				*r = store.Record{FMD: f, Serves: 1}
				return true
			}))
		}
		swarmtest.Must(t, g.followedBy(t, 0))
		told := map[digest.Key]bool{}
		g.ledger.Updates(func(key digest.Key) *fmd.FMD {
			told[key] = true
			return nil
		})
		if len(told) != 4096 || told[key(0)] {
			t.Errorf("it is told of %d, and of the oldest: %t", len(told), told[key(0)])
		}
	})
}
