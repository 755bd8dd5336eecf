package node

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/liar"
)

func (m *mesh) addLiar(lie liar.Lie) (*Node, *liar.Host) {
	lying := &liar.Host{Lie: lie, SiteKey: m.key.Public().(ed25519.PublicKey)}
	m.wrap = func(h host.Host) host.Host { lying.Host = h; return lying }
	defer func() { m.wrap = nil }()
	return m.add(nil), lying
}

// genuine returns a listing that the site has signed, once changed.
func (m *mesh) genuine(change func(*fmd.FMD)) wire.Listing {
	f := &fmd.FMD{Key: m.query().Key, Status: 200, Body: chunk.Describe(m.body), Made: time.Now().Add(-time.Hour), Expires: time.Now().Add(time.Hour)}
	change(f)
	swarmtest.Must(m.t, f.Sign(m.key))
	return wire.Listing{FMD: f}
}

// Each liar is the reader's only other node, so the reader cannot help meeting it.
func TestALiarIsDropped(t *testing.T) {
	const shunned, doubted = "shunned", "doubted"
	for name, c := range map[string]struct {
		lie     liar.Lie
		knows   func(*fmd.FMD) // how what it was handed differs from the genuine FMD
		verdict string
	}{
		"a forged signature":      {liar.Forge, nil, shunned},
		"another site's key":      {liar.Usurp, nil, doubted},
		"another key's FMD":       {liar.Replay, func(f *fmd.FMD) { f.Key[0]++ }, shunned},
		"an expired FMD":          {liar.Replay, func(f *fmd.FMD) { f.Expires = time.Now() }, doubted},
		"holders that are nobody": {liar.Ghosts, func(*fmd.FMD) {}, doubted},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t, 0, `"trust": "signed"`)
			n, lying := m.addLiar(c.lie)
			reader := m.add(nil)
			if c.knows != nil {
				l := m.genuine(c.knows)
				l.Holders = []wire.Contact{n.self.Contact()}
				_ = reader.client.Tell(t.Context(), n.self.Contact(), &wire.HandoverFMD{Listing: l})
			}
			m.read(reader, policy.FromOrigin)
			reader.reputation.HeardFrom(n.id())
			id := wire.PeerID(n.id())
			if got := map[string]bool{shunned: reader.reputation.Shunned(id), doubted: reader.reputation.Doubted(id)}; !got[c.verdict] || lying.Told() == 0 {
				t.Errorf("after %d lies: %v, want %s", lying.Told(), got, c.verdict)
			}
		})
	}
}

func TestAHolderThatLiesCostsOnlyTheHit(t *testing.T) {
	for _, lie := range []liar.Lie{liar.Corrupt, liar.Withhold, liar.Trickle} {
		t.Run(string(lie), func(t *testing.T) {
			m := newMesh(t, 0, `"trust": "members", "reshare": false`)
			n, lying := m.addLiar(lie)
			reader := m.add(nil)
			m.read(n, policy.FromOrigin)
			m.read(reader, policy.FromOrigin)
			if shunned := reader.reputation.IsLiar(wire.PeerID(n.id())); lying.Told() == 0 || shunned != (lie == liar.Corrupt) {
				t.Errorf("after %d lies, shunned: %v", lying.Told(), shunned)
			}
		})
	}
}

func TestNodesThatDenyEverythingHideNothing(t *testing.T) {
	m := newMesh(t, 1, `"trust": "members"`)
	for range 5 {
		m.addLiar(liar.Deny)
	}
	reader := m.add(nil)
	m.read(m.nodes[0], policy.FromOrigin)
	m.read(reader, policy.FromNode)
}

func TestAFloodDisplacesNoHolder(t *testing.T) {
	m := newMesh(t, 1, `"trust": "signed"`)
	home := m.nodes[0]
	n, lying := m.addLiar(liar.Flood)
	l, honest := m.genuine(func(*fmd.FMD) {}), wire.Contact{ID: "another node and its browser", Browser: true}
	l.Holders = []wire.Contact{honest}
	home.listings.Put(l)

	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { lying.Attack(ctx, l.FMD.Key, []peer.AddrInfo{*host.InfoFromHost(home.cfg.Host)}, 0) })
	swarmtest.Eventually(t, "it has flooded", func() bool { return lying.Told() > 150 })
	cancel()
	wg.Wait()
	l, _ = home.listings.Get("", &wire.Want{Key: l.FMD.Key})
	if len(l.Holders) != 5 || !slices.ContainsFunc(l.Holders, func(c wire.Contact) bool { return c.ID == honest.ID }) {
		t.Errorf("%d holders are listed", len(l.Holders))
	}

	for sent := 0; home.server.Admit(wire.PeerID(n.id()), &wire.Announce{}); sent++ {
		if sent > 1e6 {
			t.Fatal("announcements are not limited")
		}
	}
	if !home.server.Admit("another", &wire.Announce{}) || !home.server.Admit(wire.PeerID(n.id()), &wire.RequestFMD{}) {
		t.Error("the limit is not of one peer's writes")
	}
}

func TestAWitnessLimitsEachPeerAndEachOrigin(t *testing.T) {
	m := newMesh(t, 3, `"trust": "signed"`)
	m.add(m.key, func(cfg *Config) { cfg.WitnessRate = 0.001 }) // a burst of one, and no more in this test
	ask := func(n *Node, path string) string {
		q, _ := policy.Match(m.site, &policy.Request{Method: "GET", URL: m.origin.URL + path})
		_, err := n.witnesses.Witness(t.Context(), q, false)
		return fmt.Sprint(err)
	}
	got := []string{ask(m.nodes[0], "/a"), ask(m.nodes[0], "/a"), ask(m.nodes[1], "/b")}
	if !slices.Equal(got, []string{"<nil>", "<nil>", "refused: busy"}) {
		t.Errorf("got %q", got)
	}
	m.origin.Expect(t, 1)
}
