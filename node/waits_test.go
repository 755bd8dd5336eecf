package node

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestMoreWaitersThanQUICHasStreamsLeaveRoomForOtherRequests(t *testing.T) {
	const waiters = 400
	for name, keys := range map[string]int{"one key": 1, "a key each": waiters} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t, 0, `"trust": "members"`)
			m.listen = "/ip4/127.0.0.1/udp/0/quic-v1"
			arbiter, n := m.add(nil), m.add(nil)
			wantOf := func(i int) wire.Want { return wire.Want{Key: digest.Query{URL: fmt.Sprint(i % keys)}.Key("")} }
			mostStreams := 0
			countStreams := func() int {
				open := 0
				for _, conn := range arbiter.cfg.Host.Network().ConnsToPeer(n.id()) {
					open += len(conn.GetStreams())
				}
				mostStreams = max(mostStreams, open)
				return open
			}

			ctx, cancel := context.WithCancel(t.Context())
			var waits sync.WaitGroup
			for i := range waiters {
				want := wantOf(i)
				arbiter.listings.Lease(ctx, "the holder", &want, false)
				browser := wire.Contact{ID: n.self.ID() + wire.PeerID(fmt.Sprintf("%0*d", wire.TokenSize, i)), Browser: true}
				waits.Go(func() {
					_, _ = n.lookup.Lease(ctx, browser, arbiter.self.Bare(), &wire.Lease{Want: want, Action: wire.Await})
				})
			}
			swarmtest.Eventually(t, "they wait", func() bool { return countStreams() >= min(keys, 128) })
			for range 20 {
				_, err := n.lookup.Lease(ctx, n.self.Bare(), arbiter.self.Bare(), &wire.Lease{Action: wire.Release})
				swarmtest.Must(t, err)
			}
			// Those that are beyond the limit ask for themselves now and then, but do not stay.
			swarmtest.Eventually(t, "few streams are open", func() bool { return countStreams() <= min(keys, 128)+8 })
			if n.reputation.Shunned(arbiter.self.ID()) || keys == 1 && mostStreams > 32 {
				t.Errorf("there were %d streams, or the arbiter is shunned", mostStreams)
			}
			cancel()
			waits.Wait()
		})
	}
}

func TestOfThoseWhoShareAWaitOneGetsTheLease(t *testing.T) {
	m := newMesh(t, 2, `"trust": "members"`)
	arbiter, n := m.nodes[0], m.nodes[1]
	want := wire.Want{Key: digest.Query{URL: "a"}.Key("")}
	arbiter.listings.Lease(t.Context(), "the holder", &want, false)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	granted := make(chan struct{}, 20)
	var waits sync.WaitGroup
	for i := range cap(granted) {
		browser := wire.Contact{ID: n.self.ID() + wire.PeerID(fmt.Sprintf("%0*d", wire.TokenSize, i)), Browser: true}
		waits.Go(func() {
			reply, err := n.lookup.Lease(ctx, browser, arbiter.self.Bare(), &wire.Lease{Want: want, Action: wire.Await})
			if err == nil && reply.Ruling == wire.Granted {
				granted <- struct{}{}
			}
		})
	}
	arbiter.listings.Release("the holder", want.Key, false)
	<-granted
	cancel()
	waits.Wait()
	if len(granted) > 0 {
		t.Errorf("%d more have the lease", len(granted))
	}
}
