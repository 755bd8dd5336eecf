package browsers

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// Nodes that have one URL are behind one load balancer, which scatters a page's visitors over them. So
// a node that has no neighbour for a browser passes its Hello on to those siblings.

const maxSiblings, siblingsAsked = 64, 3

// siblings has when each was last heard of. It is safe for concurrent use, and its zero value is ready.
type siblings struct {
	mu    sync.Mutex
	heard map[wire.PeerID]time.Time
}

func (s *siblings) add(id wire.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heard == nil {
		s.heard = map[wire.PeerID]time.Time{}
	}
	if _, known := s.heard[id]; known || len(s.heard) < maxSiblings {
		s.heard[id] = time.Now()
	}
}

// shuffled returns those that are up.
func (s *siblings) shuffled(isUp func(wire.PeerID) bool) (ids []wire.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, heard := range s.heard {
		if time.Since(heard) > endpointLifetime {
			delete(s.heard, id)
		} else if isUp(id) {
			ids = append(ids, id)
		}
	}
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// Siblings counts the connected nodes that have this one's URL.
func (h *Hub) Siblings() int { return len(h.siblings.shuffled(h.isConnected)) }

// askSiblings returns browsers at other nodes for a Hello that seeks some.
func (h *Hub) askSiblings(ctx context.Context, m *wire.Hello) []wire.PeerID {
	asked := h.siblings.shuffled(h.isConnected)
	asked = asked[:min(len(asked), siblingsAsked)]
	if len(asked) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, h.cfg.Engine.Site().HedgeDelay())
	defer cancel()
	found := make([][]wire.PeerID, len(asked))
	var calls sync.WaitGroup
	for i, id := range asked {
		calls.Go(func() {
			welcome, err := rpc.Call[*wire.Welcome](ctx, h.cfg.Client, wire.Contact{ID: id}, &wire.Hello{Seeks: m.Seeks, Pulls: m.Pulls})
			if err == nil {
				isElsewhere := func(browser wire.PeerID) bool { return wire.Contact{ID: browser, Browser: true}.Node() != id }
				found[i] = slices.DeleteFunc(welcome.Neighbours, isElsewhere)
			}
		})
	}
	calls.Wait()
	all := slices.Concat(found...)
	return all[:min(len(all), maxNeighbours)]
}

func (h *Hub) isConnected(id wire.PeerID) bool {
	return h.cfg.Self.Host().Network().Connectedness(peer.ID(id)) == network.Connected
}

// handleSiblingsHello is the other side of askSiblings.
func (h *Hub) handleSiblingsHello(_ context.Context, _ wire.Contact, m *wire.Hello, reply rpc.Reply) error {
	if !h.shedder.Allow(introductionCost) {
		return &wire.Refusal{Code: wire.Busy}
	}
	return reply(&wire.Welcome{Neighbours: h.introductions.forSibling(m.Seeks, m.Pulls)})
}
