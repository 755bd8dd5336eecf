package witness

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

const (
	// maxWorking bounds the requests that a node works on at once.
	maxWorking = 256
	// workTimeout bounds one of them, download included.
	workTimeout = 10 * time.Minute
	// heartbeat is how often it tells the asker that it is still at work.
	heartbeat = 500 * time.Millisecond

	maxSignedRoutes, signedRouteTime = 1024, 10 * time.Minute
)

// An Engine is the node's cache, as a witness needs it.
type Engine interface {
	Site() *site.Site
	// Witness fetches and publishes a query, and asks allow before it goes to the origin.
	Witness(ctx context.Context, m *wire.Witness, allow func(url string) bool) (*fmd.FMD, error)
	// Expects reports whether it would do so in a reader's place.
	Expects(routeID int) bool
}

// Config is what a [Server] needs.
type Config struct {
	// Key is one of the site's. Without one the node only passes on proofs, and its browsers' requests.
	Key ed25519.PrivateKey
	// Rate bounds the fetches from one origin each second.
	Rate    float64
	Self    *contact.Self
	Routing *routing.Table
	Client  *Client
	Engine  Engine
}

// A Server answers requests for witnesses, and to witness. It is safe for concurrent use.
type Server struct {
	cfg     Config
	boxKey  *ecdh.PrivateKey // opens what browsers seal to this witness
	limits  limits
	working chan struct{}
	// signedRoutes has the IDs of the routes on which its browsers have lately found signed listings.
	signedRoutes *lru.Table[int, struct{}]
}

// NewServer returns a server, and registers its handlers.
func NewServer(cfg Config, server *rpc.Server) (*Server, error) {
	s := &Server{cfg: cfg, limits: newLimits(cfg.Rate), working: make(chan struct{}, maxWorking)}
	s.signedRoutes = lru.New[int, struct{}](maxSignedRoutes)
	if s.isWitness() {
		boxKey, err := box.DeriveKey(cfg.Key.Seed())
		if err != nil {
			return nil, err
		}
		s.boxKey = boxKey
	}
	s.RenewProof()
	rpc.Handle(server, s.handleWitnesses)
	rpc.Handle(server, s.handleWitness)
	return s, nil
}

func (s *Server) isWitness() bool { return len(s.cfg.Key) > 0 }

// RenewProof signs this node's own proof, if it is a witness that can be reached.
func (s *Server) RenewProof() {
	if !s.isWitness() || !s.cfg.Self.Listens() {
		return
	}
	current := s.cfg.Engine.Site()
	expires := time.Now().Add(proofLifetime)
	proof := wire.NewProof(current, s.cfg.Key, s.cfg.Self.Contact(), s.boxKey.PublicKey().Bytes(), expires)
	s.cfg.Client.Proofs.add(current, []wire.Proof{proof})
}

// Gossip makes a witness known to the swarm, and one known to any other node.
func (s *Server) Gossip(ctx context.Context) {
	if len(s.cfg.Engine.Site().Keys) == 0 {
		return
	}
	if s.isWitness() {
		s.cfg.Client.Advertise(ctx)
	} else {
		s.cfg.Client.Known(ctx)
	}
}

func (s *Server) handleWitnesses(_ context.Context, from wire.Contact, m *wire.Witnesses, reply rpc.Reply) error {
	current := s.cfg.Engine.Site()
	proofs := s.cfg.Client.Proofs
	proofs.add(current, m.Proofs)
	return reply(&wire.Witnesses{Proofs: proofs.All(), Nearer: s.cfg.Routing.Nearer(rendezvous(current), from.Node())})
}

func (s *Server) handleWitness(ctx context.Context, from wire.Contact, m *wire.Witness, reply rpc.Reply) error {
	if !s.isWitness() {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	request, ok := s.unseal(m)
	if !ok {
		return &wire.Refusal{Code: wire.Unsupported}
	}
	return s.work(ctx, reply, func(ctx context.Context) (*fmd.FMD, error) {
		return s.fetch(ctx, from, &wire.Witness{Fetch: request.Fetch, Forms: request.Forms, Instead: m.Instead})
	})
}

// unseal returns the request that has the query: m itself, or the one in its box for this node.
func (s *Server) unseal(m *wire.Witness) (*wire.Witness, bool) {
	if len(m.Boxes) == 0 {
		return m, true
	}
	i := slices.IndexFunc(m.Boxes, func(b wire.Box) bool { return b.Witness == s.cfg.Self.ID() })
	if i < 0 {
		return nil, false
	}
	data, _ := box.Open(s.boxKey, m.Boxes[i].Sealed) // Without data, nothing decodes.
	opened, _ := wire.Decode(data)
	request, ok := opened.(*wire.Witness)
	return request, ok
}

func (s *Server) fetch(ctx context.Context, asker wire.Contact, m *wire.Witness) (*fmd.FMD, error) {
	return s.cfg.Engine.Witness(ctx, m, func(target string) bool { return s.limits.allowFetch(asker, target) })
}

// Known returns the proofs to give one of this node's own browsers.
func (s *Server) Known(ctx context.Context) []wire.Proof { return s.cfg.Client.Known(ctx) }

// NoteLookup takes note of what a lookup for one of this node's browsers has found, if anything.
func (s *Server) NoteLookup(routeID int, f *fmd.FMD) {
	if routeID != 0 && f != nil && f.Signed() {
		s.signedRoutes.Put(routeID, struct{}{}, signedRouteTime)
	}
}

// Expects reports whether a browser that misses should ask for a witness's copy. A node that is no
// witness cannot know, and says so of a route that it has seen shared.
func (s *Server) Expects(routeID int) bool {
	return s.cfg.Engine.Expects(routeID) || !s.isWitness() && s.signedRoutes.Has(routeID)
}

// HandleOwnBrowser has the query of one of this node's browsers fetched: by a witness, or on a
// members route by this node.
func (s *Server) HandleOwnBrowser(ctx context.Context, browser wire.Contact, m *wire.Witness, reply rpc.Reply) error {
	if !s.limits.browsers.Allow(browser.ID) {
		return &wire.Refusal{Code: wire.Busy}
	}
	return s.work(ctx, reply, func(ctx context.Context) (*fmd.FMD, error) {
		if len(m.Boxes) > 0 {
			listing, err := s.cfg.Client.askInTurn(ctx, m.Key, m)
			return listing.FMD, err
		}
		q, reason := policy.Match(s.cfg.Engine.Site(), m.Fetch.Request())
		if reason != "" {
			return nil, &wire.Refusal{Code: string(reason)}
		}
		q.Take(m.Forms)
		if part, isPart := q.Part(); isPart {
			q = part
		}
		if q.Route.Members {
			return s.fetch(ctx, browser, &wire.Witness{Fetch: q.Fetch, Forms: m.Forms, Instead: m.Instead})
		}
		listing, err := s.cfg.Client.Witness(ctx, q, m.Instead)
		return listing.FMD, err
	})
}

// work replies with heartbeats until fetch has an FMD. The fetch goes on if the
// asker leaves, as other peers are waiting for it.
func (s *Server) work(ctx context.Context, reply rpc.Reply, fetch func(context.Context) (*fmd.FMD, error)) error {
	select {
	case s.working <- struct{}{}:
		defer func() { <-s.working }()
	default:
		return &wire.Refusal{Code: wire.Busy}
	}

	type result struct {
		fmd *fmd.FMD
		err error
	}
	done := make(chan result, 1)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, workTimeout)
		defer cancel()
		f, err := fetch(ctx)
		done <- result{fmd: f, err: err}
	}()

	beats := time.NewTicker(heartbeat)
	defer beats.Stop()
	for {
		select {
		case <-beats.C:
			if err := reply(&wire.Ack{}); err != nil {
				beats.Stop()
			}
		case r := <-done:
			if r.err != nil {
				return r.err
			}
			return reply(&wire.ReplyFMD{Listing: wire.Listing{FMD: r.fmd}})
		}
	}
}
