package browsers

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/peerstore"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/lookup"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// maxHeld bounds the objects that a node will withdraw for one browser when it
// leaves. It is listed for any others until they lapse.
const maxHeld = 512

// A session is one attached browser.
type session struct {
	hub     *Hub
	cfg     *Config
	browser wire.Contact
	link    *link.Link
	reports *rate.Limiter // of the bytes that it may claim to have received

	mu   sync.Mutex
	held map[digest.Key]*wire.Announce // each as it would be withdrawn
}

func newSession(hub *Hub, id wire.PeerID, conn link.Conn) *session {
	return &session{
		hub:     hub,
		cfg:     &hub.cfg,
		browser: wire.Contact{ID: id, Browser: true},
		link:    link.New(conn),
		reports: newReportLimiter(),
		held:    map[digest.Key]*wire.Announce{},
	}
}

// handle answers one request from the browser. These are all that a browser may send.
func (s *session) handle(ctx context.Context, m wire.Message, reply rpc.Reply) error {
	s.hub.server.Count(m)
	s.hub.traffic.requests.Add(1)
	switch m := m.(type) {
	case *wire.Hello:
		return reply(s.greet(ctx, m))
	case *wire.RequestFMD:
		return s.handleRequestFMD(ctx, m, reply)
	case *wire.RequestChunk:
		return s.handleRequestChunk(ctx, m, reply)
	case *wire.Relay:
		return s.handleRelay(ctx, m, reply)
	case *wire.HandoverFMD:
		return rpc.Acknowledge(reply, s.announce(ctx, m.Listing))
	case *wire.HandoverChunk:
		return s.cfg.Transfer.HandleOwnBrowser(ctx, s.browser, m, reply)
	case *wire.Announce:
		if m.Gone {
			s.withdraw(ctx, m.Key)
			return reply(&wire.Ack{})
		}
	case *wire.RequestPurges:
		return s.cfg.Purges.HandleRequest(ctx, s.browser, m, reply)
	case *wire.Witnesses:
		return reply(&wire.Witnesses{Proofs: s.cfg.Witnesses.Known(ctx)})
	case *wire.Witness:
		// The fetch outlives the request, as other peers are waiting for it.
		return s.cfg.Witnesses.HandleOwnBrowser(s.cfg.Tasks.Context(), s.browser, m, reply)
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

// push sends the browser news. If that is lost, the browser asks again before long.
func (s *session) push(ctx context.Context, news wire.Message) {
	ctx, cancel := context.WithTimeout(ctx, rpc.FrameTimeout)
	defer cancel()
	_ = s.link.Ask(ctx, news, wire.Into(new(*wire.Ack)))
}

func (s *session) greet(ctx context.Context, m *wire.Hello) *wire.Welcome {
	s.hub.introductions.hello(s.browser.ID, m)
	s.hub.traffic.noteReport(s.reports, m.Received)
	welcome := s.welcome()
	if m.Seeks == (digest.Key{}) || !s.hub.shedder.Allow(introductionCost) {
		return welcome
	}
	if m.Pulls {
		welcome.Neighbours = s.hub.introductions.forPull(s.browser.ID, m.Seeks)
	} else {
		welcome.Neighbours = s.hub.introductions.neighbours(s.browser.ID, m.Seeks)
	}
	if len(welcome.Neighbours) == 0 {
		welcome.Neighbours = s.hub.askSiblings(ctx, m)
	}
	return welcome
}

func (s *session) welcome() *wire.Welcome {
	return &wire.Welcome{
		ID:        s.browser.ID,
		STUNPort:  s.cfg.STUNPort,
		Nodes:     s.hub.endpoints.all(),
		Neighbour: s.hub.introductions.latestHolder(s.browser.ID),
		Version:   wire.Version,
	}
}

// announce lists the browser as a holder.
func (s *session) announce(ctx context.Context, l wire.Listing) error {
	if p, purged := s.cfg.Purges.Covering(l.FMD); purged { // The browser has missed it.
		s.push(ctx, &wire.Purges{Purges: []wire.Purge{p}})
	}
	if !s.valid(l) {
		return &wire.Refusal{Code: wire.Invalid}
	}
	s.noteHeld(l.FMD)
	s.hub.introductions.held(s.browser.ID)
	if s.mayList(l) {
		s.cfg.Lookup.Announce(ctx, s.browser, l)
	} else { // It may still hold what a member listed.
		s.cfg.Lookup.AnnounceIfListed(ctx, s.browser, l.FMD)
	}
	return nil
}

func (s *session) valid(l wire.Listing) bool { return l.Intact() && s.cfg.Engine.Listable(l.FMD) }

// mayList reports whether a browser's word is enough to list an FMD. Anybody can
// attach, so where members are taken at their word, a browser is not one of them.
func (s *session) mayList(l wire.Listing) bool {
	return s.valid(l) && (l.FMD.Signed() || !s.cfg.Engine.Site().TrustsMembers())
}

func (s *session) noteHeld(f *fmd.FMD) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, known := s.held[f.Key]
	if known || len(s.held) < maxHeld {
		s.held[f.Key] = lookup.Withdrawal(f)
	}
}

// withdraw unlists the browser for a key, or with the zero key for all.
func (s *session) withdraw(ctx context.Context, key digest.Key) {
	s.hub.introductions.withdrew(s.browser.ID, key)
	for _, m := range s.takeHeld(key) {
		s.cfg.Lookup.Withdraw(ctx, s.browser, m)
	}
}

func (s *session) takeHeld(key digest.Key) []*wire.Announce {
	s.mu.Lock()
	defer s.mu.Unlock()
	var withdrawals []*wire.Announce
	for held, m := range s.held {
		if held == key || key == (digest.Key{}) {
			withdrawals = append(withdrawals, m)
			delete(s.held, held)
		}
	}
	return withdrawals
}

// withoutAddrs notes peers' addresses, and returns the peers without them. A browser
// names a peer by ID alone, so it cannot have the node dial where it likes.
func (s *session) withoutAddrs(contacts []wire.Contact) []wire.Contact {
	var bare []wire.Contact
	for _, c := range contact.First(contacts) {
		info, err := contact.AddrInfo(c)
		if err != nil || c.ID == s.browser.ID {
			continue
		}
		s.cfg.Self.Host().Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.RecentlyConnectedAddrTTL)
		bare = append(bare, wire.Contact{ID: c.ID, Browser: c.Browser})
	}
	return bare
}
