package node

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// hello attaches a new browser, which stays, and returns its node's answer.
func (w *world) hello(n *Node, m *wire.Hello) (welcome *wire.Welcome) {
	l := link.New(attach(n))
	w.Cleanup(l.Close)
	go func() {
		_ = l.Run(w.Context(), func(context.Context, wire.Message, func(wire.Message) error) error { return nil })
	}()
	swarmtest.Must(w, l.Ask(w.Context(), m, wire.Into(&welcome)))
	return welcome
}

func TestANodeIntroducesTheBrowsersOfThoseThatHaveItsURL(t *testing.T) {
	inWorld(t, "", []complex128{0, 1, 2}, func(w *world) {
		at := func(url string) *Node { return w.start(w.host(3), func(c *Config) { c.Web.URL = url }) }
		first, second, other := at("https://a.example"), at("https://a.example"), at("https://b.example")
		time.Sleep(5 * time.Second)
		page := digest.Query{URL: "a page"}.Key("")
		holder := w.hello(first, &wire.Hello{Shares: true, Holds: page}).ID

		for _, pulls := range []bool{false, true} {
			seek := &wire.Hello{Seeks: page, Pulls: pulls}
			if got := w.hello(second, seek).Neighbours; !slices.Equal(got, []wire.PeerID{holder}) {
				w.Errorf("a sibling names %q", got)
			}
			if got := w.hello(other, seek).Neighbours; len(got) > 0 {
				w.Errorf("another node names %q", got)
			}
		}
	})
}
