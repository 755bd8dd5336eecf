package node

import (
	"errors"
	"net/url"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// How long a peer is left alone. One that was unreachable is forgiven as soon as it is
// heard from. One that is doubted may be honest, so walks still pass through it, but
// its listings are a last resort.
const (
	shunUnreachable = 10 * time.Second
	shunLiar        = 5 * time.Minute
	doubtTime       = time.Minute
)

const (
	// writeRate bounds the announcements, hand-overs and other news taken from one node each second.
	writeRate = 500
	// defaultWitnessRate bounds a witness's fetches from one origin each second. One node
	// may cause half of them, and one browser an eighth.
	defaultWitnessRate = 400
	// burstSeconds is how many seconds' worth of either may come at once.
	burstSeconds = 4
)

// shun drops a peer that has sent what no honest one would.
func (n *Node) shun(liar wire.Contact, lie error) {
	n.cfg.Log.Debug("shunning a peer", "node", peerID(liar), "browser", liar.Browser, "error", lie)
	if n.shunned.Put(liar.ID, true, shunLiar); !liar.Browser {
		n.dht.RoutingTable().RemovePeer(peerID(liar))
	}
}

var errForged = errors.New("the listing is forged")

// forged reports whether a listing cannot have passed any node's checks. One that has
// expired or has an unknown signer may have, by another clock or site file.
func (n *Node) forged(l wire.Listing) bool {
	return l.FMD != nil && (!l.Intact() || errors.Is(l.FMD.Verify(n.site().Keys), fmd.ErrSignature))
}

// judge acts on a listing that a node gave, and that the reader did not take.
func (n *Node) judge(a answer, want *wire.Want) {
	switch f := a.Listing.FMD; {
	case a.from.ID == wire.PeerID(n.self):
	case f.Key != want.Key || !f.Signed() && !want.Unsigned || n.forged(a.Listing):
		n.shun(a.from, errForged)
	case n.correctLater(a.from, f):
	case !n.engine.Sound(f):
		n.doubted.Put(a.from.ID, struct{}{}, doubtTime)
	}
}

// admits reports whether to handle a request from another node.
func (n *Node) admits(from wire.PeerID, m wire.Message) bool {
	if liar, _ := n.shunned.Get(from); liar {
		return false
	}
	switch unwrapped(m).(type) {
	case *wire.Announce, *wire.HandoverFMD, *wire.HandoverChunk, *wire.Zone, *wire.Demand, *wire.Follow, *wire.Holdings, *wire.Purges:
		return n.writes.allow(string(from), writeRate)
	}
	return true
}

// mayFetchFor returns the test of whether to fetch a URL on a peer's behalf.
func (n *Node) mayFetchFor(asker wire.Contact) func(string) bool {
	return func(target string) bool {
		u, err := url.Parse(target)
		// A browser is charged at its own node, whoever fetches.
		return err == nil && (asker.Browser || n.askers.allow(string(asker.ID), n.cfg.WitnessRate/2)) &&
			n.origins.allow(u.Host, n.cfg.WitnessRate)
	}
}

// buckets has a token bucket for each name that was seen lately. Its zero value is
// ready for use.
type buckets struct {
	mu     sync.Mutex
	byName *lru.Table[string, *rate.Limiter]
}

func (b *buckets) allow(name string, perSecond float64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byName == nil {
		b.byName = lru.New[string, *rate.Limiter](1 << 14)
	}
	bucket, ok := b.byName.Get(name)
	if !ok {
		bucket = rate.NewLimiter(rate.Limit(perSecond), max(int(burstSeconds*perSecond), 1))
	}
	b.byName.Put(name, bucket, time.Minute)
	return bucket.Allow()
}
