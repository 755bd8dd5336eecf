// Package reputation remembers the peers that have lately failed or lied, so that a node
// does not keep asking them.
//
// A peer is shunned if it has lied or was unreachable, and is then asked for nothing. It is
// doubted if its listing was of no use. It may be honest, so walks still pass through it, but
// its listings are a last resort.
package reputation

import (
	"errors"
	"log/slog"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
)

// How long each verdict stands.
const (
	liarTime        = 5 * time.Minute
	unreachableTime = 10 * time.Second
	doubtTime       = time.Minute
)

const maxPeers = 4096

// ErrForged is the lie of a peer whose listing is [Forged].
var ErrForged = errors.New("the listing is forged")

// A Router is a routing table, which a shunned node leaves.
type Router interface {
	Remove(peer.ID)
}

type offence int

const (
	unreachable offence = iota + 1
	lied
)

// A Table is safe for concurrent use.
type Table struct {
	router  Router
	log     *slog.Logger
	shunned *lru.Table[wire.PeerID, offence]
	doubted *lru.Table[wire.PeerID, struct{}]
}

// New returns a table in which every peer is in good standing.
func New(router Router, log *slog.Logger) *Table {
	return &Table{
		router:  router,
		log:     log,
		shunned: lru.New[wire.PeerID, offence](maxPeers),
		doubted: lru.New[wire.PeerID, struct{}](maxPeers),
	}
}

// Lied shuns a peer that has sent what no honest one would.
func (t *Table) Lied(liar wire.Contact, lie error) {
	t.log.Debug("shunning a peer", "node", contact.NodeID(liar), "browser", liar.Browser, "error", lie)
	t.shunned.Put(liar.ID, lied, liarTime)
	if !liar.Browser {
		t.router.Remove(contact.NodeID(liar))
	}
}

// Unreachable shuns a node for a moment, or until it is heard from.
func (t *Table) Unreachable(id peer.ID, err error) {
	t.log.Debug("a peer is unreachable", "peer", id, "error", err)
	if !t.Shunned(wire.PeerID(id)) {
		t.shunned.Put(wire.PeerID(id), unreachable, unreachableTime)
	}
	t.router.Remove(id)
}

// HeardFrom forgives a node that was unreachable.
func (t *Table) HeardFrom(id peer.ID) {
	if offence, _ := t.shunned.Get(wire.PeerID(id)); offence == unreachable {
		t.shunned.Delete(wire.PeerID(id))
	}
}

// Shunned reports whether a peer is to be asked for nothing.
func (t *Table) Shunned(id wire.PeerID) bool { return t.shunned.Has(id) }

// IsLiar reports whether a peer is shunned for lying.
func (t *Table) IsLiar(id wire.PeerID) bool {
	offence, _ := t.shunned.Get(id)
	return offence == lied
}

// Doubt makes a peer a last resort.
func (t *Table) Doubt(id wire.PeerID) { t.doubted.Put(id, struct{}{}, doubtTime) }

// ClearDoubt undoes [Table.Doubt].
func (t *Table) ClearDoubt(id wire.PeerID) { t.doubted.Delete(id) }

// Doubted reports whether a peer is a last resort.
func (t *Table) Doubted(id wire.PeerID) bool { return t.doubted.Has(id) }

// Good reports whether a peer is neither shunned nor doubted.
func (t *Table) Good(id wire.PeerID) bool { return !t.Shunned(id) && !t.Doubted(id) }

// Forged reports whether a listing cannot have passed any node's checks. One that has
// expired or has an unknown signer may have, by another clock or site file.
func Forged(s *site.Site, l wire.Listing) bool {
	if l.FMD == nil {
		return false
	}
	return !l.Intact() || errors.Is(l.FMD.Verify(s.Keys), fmd.ErrSignature)
}
