package node

import (
	"slices"
	"testing"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A tab is a browser's link to its node, over which a test sends what it likes.
type tab struct {
	*link.Link
	t  *testing.T
	id wire.PeerID
}

func openTab(t *testing.T, n *Node) *tab {
	b := &tab{Link: link.New(attach(n)), t: t}
	go func() { _ = b.Run(t.Context(), nil) }()
	b.id = b.hello(wire.Hello{}).ID
	return b
}

func (b *tab) hello(m wire.Hello) (welcome *wire.Welcome) {
	b.t.Helper()
	swarmtest.Must(b.t, b.Ask(b.t.Context(), &m, wire.Into(&welcome)))
	return welcome
}

func (b *tab) tell(m wire.Message) error {
	return b.Ask(b.t.Context(), m, wire.Into(new(*wire.Ack)))
}

func (b *tab) expectNeighbours(when string, page digest.Key, want ...*tab) {
	b.t.Helper()
	got := b.hello(wire.Hello{Seeks: page, Shares: true}).Neighbours
	if !slices.EqualFunc(got, want, func(id wire.PeerID, other *tab) bool { return id == other.id }) {
		b.t.Errorf("%s: got %d neighbours, want %d others or another order", when, len(got), len(want))
	}
}

func TestANewcomerMeetsItsPagesHoldersFirst(t *testing.T) {
	m := newMesh(t, 1, `"trust": "members"`)
	n, front, other := m.nodes[0], digest.Key{1}, digest.Key{2}
	m.read(n, policy.FromOrigin)
	a, b, c, d, newcomer := openTab(t, n), openTab(t, n), openTab(t, n), openTab(t, n), openTab(t, n)
	a.hello(wire.Hello{Holds: front, Shares: true})
	b.hello(wire.Hello{Holds: front, Shares: true})
	c.hello(wire.Hello{Holds: other, Shares: true})
	d.hello(wire.Hello{Shares: true})
	newcomer.expectNeighbours("at first", front, b, a, c)
	a.expectNeighbours("for a holder", front, b, c)

	swarmtest.Must(t, d.tell(&wire.HandoverFMD{Listing: wire.Listing{FMD: n.engine.Offer(m.query().Key)}}))
	newcomer.expectNeighbours("after a hand-over", front, b, a, d)
	newcomer.expectNeighbours("for a page that nobody holds", digest.Key{3}, d, c, b)
	if got := newcomer.hello(wire.Hello{}); got.Neighbours != nil || got.Neighbour != d.id || got.Version != 2 {
		t.Errorf("a Hello with no fields got %+v", got)
	}
}

func TestABrowserThatDoesNotShareIsIntroducedToNobody(t *testing.T) {
	m := newMesh(t, 1, `"trust": "members"`)
	n, front := m.nodes[0], digest.Key{1}
	m.read(n, policy.FromOrigin)
	handover := &wire.HandoverFMD{Listing: wire.Listing{FMD: n.engine.Offer(m.query().Key)}}
	holder, newcomer := openTab(t, n), openTab(t, n)

	swarmtest.Must(t, holder.tell(handover))
	holder.hello(wire.Hello{Holds: front})
	newcomer.expectNeighbours("before it shares", front)
	if newcomer.hello(wire.Hello{}).Neighbour != holder.id {
		t.Error("a browser that never states whether it shares is not the latest holder")
	}

	holder.hello(wire.Hello{Holds: front, Shares: true})
	for how, stop := range map[string]func(){
		"a Hello":     func() { holder.hello(wire.Hello{}) },
		"an Announce": func() { swarmtest.Must(t, holder.tell(&wire.Announce{Gone: true})) },
	} {
		stop()
		swarmtest.Must(t, holder.tell(handover))
		newcomer.expectNeighbours("after "+how, front)
		if newcomer.hello(wire.Hello{}).Neighbour != "" {
			t.Errorf("after %s it is the latest holder", how)
		}
		holder.hello(wire.Hello{Shares: true})
		newcomer.expectNeighbours("sharing again after "+how, front, holder)
	}

	swarmtest.Must(t, holder.tell(&wire.Announce{Key: m.query().Key, Gone: true}))
	newcomer.expectNeighbours("after it withdrew one object", front, holder)
	holder.Close()
	swarmtest.Eventually(t, "it is forgotten", func() bool { return newcomer.hello(wire.Hello{Seeks: front}).Neighbours == nil })
}
