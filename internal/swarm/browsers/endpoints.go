package browsers

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// The nodes that take browsers tell each other their URLs, so that a browser knows where else to attach.

const (
	maxEndpoints     = 16
	maxURLLength     = 200
	endpointLifetime = 10 * time.Minute
)

// rendezvous is the position on the DHT where those nodes leave their URLs.
func (h *Hub) rendezvous() []byte {
	return digest.Query{Method: "WEB"}.Key(h.cfg.Engine.Site().Name).Multihash()
}

// Gossip leaves this node's URL on the way to the rendezvous, and collects the others'.
func (h *Hub) Gossip(ctx context.Context) {
	m := &wire.WebNodes{Own: h.cfg.URL}
	swap := func(ctx context.Context, with wire.Contact) ([]wire.Contact, error) {
		reply, err := rpc.Call[*wire.WebNodes](ctx, h.cfg.Client, with, m)
		if err != nil {
			return nil, err
		}
		h.learn(with.ID, reply.Own, reply.Others)
		return reply.Nearer, nil
	}
	h.cfg.Walker.Gossip(ctx, h.rendezvous(), swap, func() bool { return false })
}

func (h *Hub) handleWebNodes(_ context.Context, from wire.Contact, m *wire.WebNodes, reply rpc.Reply) error {
	h.learn(from.Node(), m.Own, nil)
	return reply(&wire.WebNodes{
		Own:    h.cfg.URL,
		Others: h.endpoints.firstHand(), // With hearsay, a dead node's URL would go round for ever.
		Nearer: h.cfg.Routing.Nearer(h.rendezvous(), from.Node()),
	})
}

// learn notes a node's own URL and others that it knows, and passes any news on to the browsers.
func (h *Hub) learn(from wire.PeerID, own string, others []string) {
	if own != "" && own == h.cfg.URL && from != h.cfg.Self.ID() {
		h.siblings.add(from)
		own = ""
	}
	news := h.endpoints.add(own, from)
	for _, url := range others[:min(len(others), maxEndpoints)] {
		if url == h.cfg.URL {
			continue
		}
		if h.endpoints.add(url, hearsay) {
			news = true
		}
	}
	if !news {
		return
	}
	if h.endpoints.pushes.Allow() {
		h.pushAll(func(s *session) wire.Message { return s.welcome() })
	}
}

// hearsay is the source of a URL that a node gave for another.
const hearsay wire.PeerID = ""

// endpoints has the URLs of other nodes, the latest first. It is safe for concurrent use.
type endpoints struct {
	// However fast URLs are made up, browsers are told only now and then. Their
	// heartbeat brings the rest.
	pushes *rate.Limiter

	mu    sync.Mutex
	known []endpoint
}

type endpoint struct {
	url    string
	source wire.PeerID
	until  time.Time
}

func newEndpoints() *endpoints {
	return &endpoints{pushes: rate.NewLimiter(rate.Every(time.Minute), 8)}
}

// add reports whether the URL is news. A node can give one URL only.
func (e *endpoints) add(url string, source wire.PeerID) bool {
	if _, err := digest.CanonicalURL(url, nil); err != nil || len(url) > maxURLLength {
		return false
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	i := slices.IndexFunc(e.known, func(old endpoint) bool { return old.url == url && now.Before(old.until) })
	if i >= 0 && source == hearsay && e.known[i].source != hearsay {
		return false
	}
	others := slices.DeleteFunc(e.known, func(old endpoint) bool {
		return old.url == url || (source != hearsay && old.source == source)
	})
	others = others[:min(len(others), maxEndpoints-1)]
	e.known = slices.Insert(others, 0, endpoint{url: url, source: source, until: now.Add(endpointLifetime)})
	return i < 0
}

func (e *endpoints) all() []string {
	return e.urls(func(endpoint) bool { return true })
}

func (e *endpoints) firstHand() []string {
	return e.urls(func(known endpoint) bool { return known.source != hearsay })
}

func (e *endpoints) urls(wanted func(endpoint) bool) []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	var urls []string
	for _, known := range e.known {
		if time.Now().Before(known.until) && wanted(known) {
			urls = append(urls, known.url)
		}
	}
	return urls
}
