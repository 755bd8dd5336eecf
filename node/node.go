// Package node puts the engine on a libp2p swarm. A node routes with kad-dht,
// keeps the directory for the keys near it, serves chunks, acts for attached browsers,
// and with a site key is a witness.
//
// Its configuration takes internal types, so it cannot be used from outside this
// module. Programs use [github.com/crowdcache/crowdcache.Peer].
package node

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/box"
	"github.com/crowdcache/crowdcache/internal/directory"
	"github.com/crowdcache/crowdcache/internal/engine"
	"github.com/crowdcache/crowdcache/internal/lru"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/site"
	"github.com/crowdcache/crowdcache/internal/store"
	"github.com/crowdcache/crowdcache/internal/task"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// Config describes a node.
type Config struct {
	// Host stays the caller's, to close after the node. One that listens nowhere
	// is a DHT client: it reads and publishes, and is never asked for anything.
	Host   host.Host
	Site   *site.Site
	Store  *store.Store
	Origin engine.Origin
	Log    *slog.Logger

	// Key makes the node a witness.
	Key ed25519.PrivateKey
	// Web says whether, and where, the node takes browsers.
	Web Web
	// Count is told of the bytes that callers read from the store and the swarm.
	Count func(policy.Source, int64)
	// UploadLimit bounds the chunks that it sends, in bytes a second.
	UploadLimit int64

	// Bootstrap lists nodes to join through, and Known more from an earlier run.
	Bootstrap, Known []peer.AddrInfo
	// Remember, if not nil, is called with nodes for the next run's Known.
	Remember func([]peer.AddrInfo)
}

// Web describes a node's endpoint for browsers.
type Web struct {
	Serves   bool
	URL      string // for other nodes to tell their browsers of, if known
	STUNPort int
}

// A Node is safe for concurrent use.
type Node struct {
	cfg    Config
	self   peer.ID
	server bool
	tasks  *task.Group

	dht       *dht.IpfsDHT
	engine    *engine.Engine
	table     *directory.Table
	witnesses witnessList
	boxKey    *ecdh.PrivateKey

	sessions sync.Map // of *session, by wire.PeerID
	browsers atomic.Int64
	webNodes webNodeList
	webNews  *rate.Limiter

	// joined is closed when the first attempt to join has had a result.
	joined chan struct{}
	// shunned has the peers not to ask for now; true if for lying.
	shunned  *lru.Table[wire.PeerID, bool]
	notifiee network.Notifiee
	warned   *lru.Table[string, struct{}]

	witnessing chan struct{}
	upload     *rate.Limiter
	uploaded   atomic.Int64
}

// New starts a node. It returns at once, and joins the swarm in the background.
func New(cfg Config) (*Node, error) {
	n := &Node{
		cfg:        cfg,
		self:       cfg.Host.ID(),
		server:     len(cfg.Host.Addrs()) > 0,
		tasks:      task.NewGroup(),
		table:      directory.New(cfg.Site.LeaseTerm()),
		joined:     make(chan struct{}),
		shunned:    lru.New[wire.PeerID, bool](4096),
		warned:     lru.New[string, struct{}](64),
		webNews:    rate.NewLimiter(rate.Every(time.Minute), 8),
		witnessing: make(chan struct{}, maxWitnessing),
		upload:     rate.NewLimiter(rate.Limit(cfg.UploadLimit), int(max(min(cfg.UploadLimit/4, 1<<30), chunk.Size))),
	}
	mode := dht.ModeClient
	if n.server {
		mode = dht.ModeServer
	}
	var err error
	if cfg.Key != nil {
		if n.boxKey, err = box.DeriveKey(cfg.Key.Seed()); err != nil {
			return nil, err
		}
	}
	n.dht, err = dht.New(cfg.Host,
		dht.Mode(mode), dht.ProtocolPrefix("/crowdcache"), dht.Concurrency(walkWidth),
		// kad-dht only routes. A record for every reader would move the flash
		// crowd onto the nodes nearest the key.
		dht.DisableProviders(), dht.DisableValues(),
	)
	if err != nil {
		return nil, fmt.Errorf("starting the DHT: %w", err)
	}
	n.engine = engine.New(engine.Config{
		Site: cfg.Site, Store: cfg.Store, Origin: cfg.Origin, Directory: n.own(), Holders: n.own(),
		Now: time.Now, Warn: func(err error) { n.warn(err.Error()) },
		Count: cfg.Count, Uploads: func() bool { return true },
		Key: cfg.Key, SiteRun: cfg.Key != nil || cfg.Web.Serves,
	})

	n.notifiee = &network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) { n.heardFrom(c.RemotePeer()) }}
	cfg.Host.Network().Notify(n.notifiee)
	n.renewProof()
	cfg.Host.SetStreamHandler(wire.Protocol, n.serveStream)
	n.tasks.Go(n.stayJoined)
	n.tasks.Go(n.stayListed)
	return n, nil
}

// swarm is the [engine.Directory] and the [engine.Holders], as one peer sees them:
// the node itself, or a browser attached to it.
type swarm struct {
	*Node
	as wire.Contact
}

func (n *Node) own() swarm { return swarm{n, wire.Contact{ID: wire.PeerID(n.self)}} }

// Engine returns the engine that answers this node's own callers.
func (n *Node) Engine() *engine.Engine { return n.engine }

// Stats is a node's state at one moment.
type Stats struct {
	RoutingTable int
	Witnesses    int
	Browsers     int
	Uploaded     int64 // bytes of chunks
}

// Stats returns the node's present state.
func (n *Node) Stats() Stats {
	return Stats{n.dht.RoutingTable().Size(), len(n.witnesses.all()), int(n.browsers.Load()), n.uploaded.Load()}
}

// Close stops the node, after waiting until ctx is done for what it has fetched
// to be published.
func (n *Node) Close(ctx context.Context) error {
	n.engine.Flush(ctx)
	n.cfg.Host.RemoveStreamHandler(wire.Protocol)
	n.cfg.Host.Network().StopNotify(n.notifiee)
	n.engine.Close()
	n.tasks.Close()
	return n.dht.Close()
}

// warn logs a problem, but no one problem twice in a minute: in a flash crowd it
// comes with every request.
func (n *Node) warn(problem string, attrs ...any) {
	if !n.warned.Has(problem) {
		n.warned.Put(problem, struct{}{}, time.Minute)
		n.cfg.Log.Warn(problem, attrs...)
	}
}
