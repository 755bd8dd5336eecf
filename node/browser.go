package node

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"

	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// maxHeld bounds the objects that a node will withdraw for one browser when it
// leaves. It is listed for any others until they lapse.
const maxHeld = 512

// A session is one attached browser. The node acts for it in the swarm, under the
// browser's own ID.
type session struct {
	swarm
	link *link.Link

	mu   sync.Mutex
	held map[digest.Key]*wire.Announce // each as it would be withdrawn
}

// Attach serves a browser until its connection ends, or the node is closed.
func (n *Node) Attach(conn link.Conn) {
	if !n.tasks.Enter() {
		conn.Close()
		return
	}
	defer n.tasks.Leave()
	token := make([]byte, wire.TokenSize)
	rand.Read(token)
	s := &session{
		swarm: swarm{n, wire.Contact{ID: wire.PeerID(n.self) + wire.PeerID(token), Browser: true}},
		link:  link.New(conn), held: map[digest.Key]*wire.Announce{},
	}
	n.sessions.Store(s.as.ID, s)
	n.browsers.Add(1)
	err := s.link.Run(n.tasks.Context(), s.serve)
	n.sessions.Delete(s.as.ID)
	n.introductions.left(s.as.ID)
	n.browsers.Add(-1)
	n.cfg.Log.Debug("a browser left", "error", err)
	s.withdraw(n.tasks.Context(), digest.Key{})
}

// tellBrowsers sends each attached browser its news, in the background. One that misses
// it asks again before long.
func (n *Node) tellBrowsers(news func(*session) wire.Message) {
	for _, found := range n.sessions.Range {
		if s, ok := found.(*session); ok {
			n.tasks.Go(func(ctx context.Context) { s.push(ctx, news(s)) })
		}
	}
}

func (s *session) push(ctx context.Context, news wire.Message) {
	ctx, cancel := context.WithTimeout(ctx, frameTimeout)
	defer cancel()
	_ = s.link.Ask(ctx, news, wire.Into(new(*wire.Ack)))
}

func (s *session) serve(ctx context.Context, m wire.Message, reply func(wire.Message) error) error {
	s.countMessage(m)
	switch m := m.(type) {
	case *wire.Hello:
		return reply(s.answerHello(m))
	case *wire.RequestFMD:
		return s.answerRequestFMD(ctx, m, reply)
	case *wire.RequestChunk:
		return s.answerRequestChunk(ctx, m, reply)
	case *wire.Relay:
		return s.relay(ctx, m, reply)
	case *wire.HandoverFMD:
		return acknowledge(reply, s.hold(ctx, m.Listing))
	case *wire.HandoverChunk:
		return acknowledge(reply, s.keep(ctx, m))
	case *wire.Announce:
		if m.Gone {
			s.withdraw(ctx, m.Key)
			return reply(&wire.Ack{})
		}
	case *wire.RequestPurges:
		return s.answerRequestPurges(ctx, s.as, m, reply)
	case *wire.Witnesses:
		if len(s.witnesses.all()) == 0 {
			s.findWitnesses(ctx, func() bool { return len(s.witnesses.all()) > 0 })
		}
		return reply(&wire.Witnesses{Proofs: s.witnesses.all()})
	case *wire.Witness:
		if !s.askers.allow(string(s.as.ID), s.cfg.WitnessRate/8) {
			return &wire.Refusal{Code: wire.Busy}
		}
		return s.working(s.tasks.Context(), reply, func(ctx context.Context) (*fmd.FMD, error) { return s.commission(ctx, m) })
	}
	return &wire.Refusal{Code: wire.Unsupported}
}

func (s *session) answerHello(m *wire.Hello) *wire.Welcome {
	s.introductions.hello(s.as.ID, m)
	welcome := s.welcome()
	if m.Seeks != (digest.Key{}) {
		welcome.Neighbours = s.introductions.neighbours(s.as.ID, m.Seeks)
	}
	return welcome
}

func (s *session) welcome() *wire.Welcome {
	return &wire.Welcome{
		ID: s.as.ID, STUNPort: s.cfg.Web.STUNPort, Nodes: s.webNodes.urls(false),
		Neighbour: s.introductions.latestHolder(s.as.ID), Version: wire.Version,
	}
}

// introduce notes peers' addresses, and returns the peers without them. A browser
// names a peer by ID alone, so it cannot have the node dial where it likes.
func (s *session) introduce(contacts []wire.Contact) (bare []wire.Contact) {
	for _, c := range contacts[:min(len(contacts), wire.MaxContacts)] {
		if info, err := addrInfo(c); err == nil && c.ID != s.as.ID {
			s.cfg.Host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.RecentlyConnectedAddrTTL)
			bare = append(bare, wire.Contact{ID: c.ID, Browser: c.Browser})
		}
	}
	return bare
}

func (s *session) answerRequestChunk(ctx context.Context, m *wire.RequestChunk, reply func(wire.Message) error) error {
	if len(m.IDs) != 1 {
		return &wire.Refusal{Code: wire.Invalid}
	}
	err := s.serveChunks(ctx, s.as, m, reply)
	if refusal, ok := errors.AsType[*wire.Refusal](err); !ok || refusal.Code != wire.Unknown {
		return err
	}
	found, err := s.locate(ctx, m)
	if err != nil {
		return &wire.Refusal{Code: wire.Unknown}
	}
	if m.Deflate {
		return s.pass(ctx, found.reply, false, reply)
	}
	return s.pass(ctx, &wire.ReplyChunk{Data: found.data}, false, reply)
}

// relay passes the browser's request to another peer, and the replies back.
func (s *session) relay(ctx context.Context, m *wire.Relay, reply func(wire.Message) error) error {
	request, err := wire.Decode(m.Message)
	if err != nil {
		return err
	}
	to := wire.Contact{ID: m.To.ID, Browser: m.To.Browser}
	if lease, ok := request.(*wire.Lease); ok {
		if s.purging.Covers(lease.Listing.FMD) {
			lease.Listing = wire.Listing{}
		} else if lease.Listing.FMD != nil && !s.mayList(lease.Listing) {
			lease.Action, lease.Listing = wire.Pass, wire.Listing{}
		}
		s.note(lease.Listing.FMD)
		ruling, err := s.Lease(ctx, to, lease)
		if err != nil {
			return err
		}
		ruling.Listing.Holders = s.introduce(ruling.Listing.Holders)
		return reply(ruling)
	}
	passOn, err := s.passingOn(ctx, request, reply)
	if err != nil {
		return err
	}
	return s.ask(ctx, to, request, passOn)
}

// mayList reports whether a browser's word is enough to list an FMD. Anybody can
// attach, so where members are taken at their word, a browser is not one of them.
func (s *session) mayList(l wire.Listing) bool {
	return l.Intact() && s.engine.Sound(l.FMD) && (l.FMD.Signed() || !s.site().TrustsMembers())
}

func (s *session) hold(ctx context.Context, l wire.Listing) error {
	if p, covered := s.purging.Covering(l.FMD); covered { // The browser has missed it.
		s.push(ctx, &wire.Purges{Purges: []wire.Purge{p}})
	}
	if !l.Intact() || !s.engine.Sound(l.FMD) {
		return &wire.Refusal{Code: wire.Invalid}
	}
	s.note(l.FMD)
	s.introductions.held(s.as.ID)
	s.announce(ctx, l, s.mayList(l)) // Otherwise it may still hold what a member listed.
	return nil
}

func (s *session) note(f *fmd.FMD) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f != nil && (len(s.held) < maxHeld || s.held[f.Key] != nil) {
		s.held[f.Key] = withdrawal(f)
	}
}

// withdraw unlists the browser for a key, or with the zero key for all.
func (s *session) withdraw(ctx context.Context, key digest.Key) {
	s.introductions.withdrew(s.as.ID, key)
	var gone []*wire.Announce
	s.mu.Lock()
	for held, m := range s.held {
		if held == key || key == (digest.Key{}) {
			gone = append(gone, m)
			delete(s.held, held)
		}
	}
	s.mu.Unlock()
	for _, m := range gone {
		s.unlist(ctx, m)
	}
}

// commission has the browser's query fetched: by a witness, or among members by
// this node.
func (s *session) commission(ctx context.Context, m *wire.Witness) (*fmd.FMD, error) {
	if len(m.Boxes) > 0 {
		return s.askWitnesses(ctx, m.Key, m)
	}
	q, reason := policy.Match(s.site(), m.Fetch.Request())
	switch {
	case reason != "":
		return nil, &wire.Refusal{Code: string(reason)}
	case q.Route.Members:
		return s.engine.Witness(ctx, q.Fetch, s.mayFetchFor(s.as))
	}
	return s.Witness(ctx, q)
}
