// Package browsers acts in the swarm for the browsers that are attached to a node.
//
// A browser keeps one connection to one node. The node gives it an ID, walks the DHT for it,
// lists it as a holder, introduces it to other browsers, and relays its requests to other peers.
// Anybody can attach, so nothing that a browser says is passed on unchecked.
package browsers

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/overload"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/transfer"
	"github.com/crowdcache/crowdcache/internal/swarm/upload"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

// What a node that is short of CPU rations, in units of about one lookup. An introduction is
// charged for the signals and hellos that follow it. The ration is never under leastRate a second.
const (
	lookupCost       = 1
	introductionCost = 16
	leastRate        = 50 * introductionCost
)

// A Lookup uses the swarm's directory in a browser's name.
type Lookup interface {
	Find(ctx context.Context, reader wire.Contact, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error)
	Lease(ctx context.Context, sender, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error)
	Announce(ctx context.Context, holder wire.Contact, l wire.Listing)
	AnnounceIfListed(ctx context.Context, holder wire.Contact, f *fmd.FMD)
	Withdraw(ctx context.Context, holder wire.Contact, m *wire.Announce)
}

// A Transfer moves chunks for a browser.
type Transfer interface {
	Serve(ctx context.Context, reader wire.Contact, m *wire.RequestChunk, reply rpc.Reply) error
	Locate(ctx context.Context, reader wire.Contact, m *wire.RequestChunk) (transfer.Chunk, error)
	HandleOwnBrowser(ctx context.Context, browser wire.Contact, m *wire.HandoverChunk, reply rpc.Reply) error
}

// Witnesses fetch what a browser has missed.
type Witnesses interface {
	Known(context.Context) []wire.Proof
	NoteLookup(routeID int, found *fmd.FMD)
	Expects(routeID int) bool
	HandleOwnBrowser(ctx context.Context, browser wire.Contact, m *wire.Witness, reply rpc.Reply) error
}

// Purges knows which FMDs the site has withdrawn.
type Purges interface {
	Covering(*fmd.FMD) (wire.Purge, bool)
	HandleRequest(ctx context.Context, from wire.Contact, m *wire.RequestPurges, reply rpc.Reply) error
}

// An Engine is the node's cache, as browsers need it.
type Engine interface {
	Site() *site.Site
	// Listable reports whether an FMD's signature holds, and it is fresh or may be served stale.
	Listable(*fmd.FMD) bool
}

// Config is what a [Hub] needs.
type Config struct {
	// URL is where browsers reach this node, if that is known.
	URL      string
	STUNPort int
	// Looked is told of each lookup for a browser, and of the FMD if one was found.
	Looked func(*wire.Want, *fmd.FMD)

	Self      *contact.Self
	Routing   *routing.Table
	Client    rpc.Client
	Walker    *walk.Walker
	Upload    *upload.Limiter
	Store     *store.Store
	Tasks     *task.Group
	Log       *slog.Logger
	Engine    Engine
	Lookup    Lookup
	Transfer  Transfer
	Witnesses Witnesses
	Purges    Purges
}

// A Hub has a node's attached browsers. It is safe for concurrent use.
type Hub struct {
	cfg           Config
	server        *rpc.Server
	introductions *introductions
	endpoints     *endpoints
	siblings      siblings
	shedder       *overload.Shedder
	traffic       traffic

	mu       sync.RWMutex
	sessions map[wire.PeerID]*session
}

// New returns a hub, and registers its handlers.
func New(cfg Config, server *rpc.Server) *Hub {
	h := &Hub{
		cfg:           cfg,
		server:        server,
		introductions: newIntroductions(),
		endpoints:     newEndpoints(),
		shedder:       overload.New(leastRate),
		sessions:      map[wire.PeerID]*session{},
	}
	rpc.Handle(server, h.handleRelay)
	rpc.Handle(server, h.handleWebNodes)
	rpc.Handle(server, h.handleSiblingsHello, rpc.NodesOnly)
	return h
}

// WatchLoad has the hub shed work while the node is short of CPU. It returns when ctx is done.
func (h *Hub) WatchLoad(ctx context.Context) { h.shedder.Run(ctx) }

// Attach serves a browser until its connection ends, or the node is closed.
func (h *Hub) Attach(conn link.Conn) {
	if !h.cfg.Tasks.Enter() {
		conn.Close()
		return
	}
	defer h.cfg.Tasks.Leave()
	ctx := h.cfg.Tasks.Context()

	s := newSession(h, h.newID(), h.traffic.count(conn))
	h.add(s)
	err := s.link.Run(ctx, s.handle)
	h.remove(s)
	h.cfg.Log.Debug("a browser left", "error", err)
	s.withdraw(ctx, digest.Key{})
}

// newID returns the node's ID and a random token, so that any peer can tell where a browser is.
func (h *Hub) newID() wire.PeerID {
	token := make([]byte, wire.TokenSize)
	rand.Read(token)
	return h.cfg.Self.ID() + wire.PeerID(token)
}

// Stats describes a node's browsers.
type Stats struct {
	// Attached counts them, and Sharing those that take channels and upload.
	Attached, Sharing int
	// FromPeers is the bytes that they say they have had from each other.
	FromPeers int64
	// Requests counts all that they have sent the node, and Shed those introductions and
	// lookups that it has refused for want of CPU.
	Requests, Shed int64
}

// Stats returns the present figures.
func (h *Hub) Stats() Stats {
	h.mu.RLock()
	attached := len(h.sessions)
	h.mu.RUnlock()
	return Stats{
		Attached:  attached,
		Sharing:   h.introductions.sharing(),
		FromPeers: h.traffic.fromPeers.Load(),
		Requests:  h.traffic.requests.Load(),
		Shed:      h.shedder.Shed(),
	}
}

// Sent returns all the bytes that the node has sent its browsers.
func (h *Hub) Sent() int64 { return h.traffic.sent.Load() }

// Why [Hub.Introduce] names nobody.
var (
	ErrNoRoom = errors.New("too few of the page's holders have room")
	ErrBusy   = errors.New("the node is short of CPU")
)

// An Introduction is what a newcomer needs to call the holders of a page.
type Introduction struct {
	Holders  []wire.PeerID
	STUNPort int
}

// Introduce books room at a page's holders for a newcomer who has yet to attach.
func (h *Hub) Introduce(page digest.Key) (Introduction, error) {
	if !h.shedder.Ready(introductionCost) {
		return Introduction{}, ErrBusy
	}
	holders := h.introductions.forNewcomer(page)
	if len(holders) == 0 {
		return Introduction{}, ErrNoRoom
	}
	h.shedder.Charge(introductionCost)
	return Introduction{Holders: holders, STUNPort: h.cfg.STUNPort}, nil
}

// Broadcast sends every browser a message, in the background.
func (h *Hub) Broadcast(m wire.Message) {
	h.pushAll(func(*session) wire.Message { return m })
}

// pushAll sends each browser its news, in the background. One that misses it asks again before long.
func (h *Hub) pushAll(news func(*session) wire.Message) {
	for _, s := range h.attached() {
		h.cfg.Tasks.Go(func(ctx context.Context) { s.push(ctx, news(s)) })
	}
}

// Dismiss closes the browsers' connections one by one over a span of time, so that they do not
// all turn to the other nodes at once. It is quicker if ctx is done.
func (h *Hub) Dismiss(ctx context.Context, span time.Duration) {
	sessions, start := h.attached(), time.Now()
	for i, s := range sessions {
		task.Sleep(ctx, time.Until(start.Add(span*time.Duration(i)/time.Duration(len(sessions)))))
		s.link.Close()
	}
}

func (h *Hub) attached() []*session {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return slices.Collect(maps.Values(h.sessions))
}

func (h *Hub) add(s *session) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.sessions[s.browser.ID] = s
}

func (h *Hub) remove(s *session) {
	h.introductions.left(s.browser.ID)
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.sessions, s.browser.ID)
}

func (h *Hub) session(id wire.PeerID) (*session, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	s, attached := h.sessions[id]
	return s, attached
}
