package contact

import (
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Self is a node as other peers see it. It is safe for concurrent use.
type Self struct {
	host      host.Host
	id        wire.PeerID
	listens   bool
	behindNAT func() bool
	at        atomic.Pointer[wire.Point]
}

// NewSelf describes the node on a host. Its coordinates are unknown until [Self.MoveTo].
func NewSelf(h host.Host, behindNAT func() bool) *Self {
	s := &Self{host: h, id: wire.PeerID(h.ID()), listens: len(h.Addrs()) > 0, behindNAT: behindNAT}
	s.MoveTo(wire.Point{})
	return s
}

// Host returns the node's libp2p host.
func (s *Self) Host() host.Host { return s.host }

// ID returns the node's ID.
func (s *Self) ID() wire.PeerID { return s.id }

// Bare returns the node's contact with only its ID.
func (s *Self) Bare() wire.Contact { return wire.Contact{ID: s.id} }

// Contact returns the node's contact with its present addresses and coordinates.
func (s *Self) Contact() wire.Contact {
	c := From(peer.AddrInfo{ID: s.host.ID(), Addrs: s.host.Addrs()})
	c.At = s.At()
	return c
}

// Listens reports whether other peers can ask the node for anything.
func (s *Self) Listens() bool { return s.listens }

// Routes reports whether other nodes' walks pass through this one.
func (s *Self) Routes() bool { return s.listens && !s.behindNAT() }

// At returns the node's network coordinates.
func (s *Self) At() wire.Point { return *s.at.Load() }

// MoveTo sets the node's network coordinates.
func (s *Self) MoveTo(at wire.Point) { s.at.Store(&at) }

// WithHolder returns l with one holder, which is the node or one of its browsers.
// It names none if nobody could reach that.
func (s *Self) WithHolder(l wire.Listing, holder wire.Contact) wire.Listing {
	l.Holders = nil
	if s.listens && l.FMD != nil {
		c := s.Contact()
		c.ID, c.Browser = holder.ID, holder.Browser
		l.Holders = []wire.Contact{c}
	}
	return l
}
