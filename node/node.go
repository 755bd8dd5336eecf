// Package node puts the engine on a libp2p swarm. A node routes with kad-dht,
// keeps the directory for the keys near it, serves chunks, acts for attached browsers,
// takes replicas, shares with its group, passes purges on, and with a site key is a witness.
//
// Its configuration takes internal types, so it cannot be used from outside this
// module. Programs use [github.com/crowdcache/crowdcache.Peer].
package node

import (
	"cmp"
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement/demand"
	"github.com/crowdcache/crowdcache/internal/placement/zone"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// Config describes a node.
type Config struct {
	// Host stays the caller's, to close after the node. One that listens nowhere
	// is a DHT client: it reads and publishes, and is never asked for anything.
	Host host.Host
	// BehindNAT, if not nil, reports whether the host cannot be dialled but through a
	// relay. It is then a holder, and in nobody's routing table.
	BehindNAT func() bool
	Site      *site.Site
	Store     *store.Store
	Origin    engine.Origin
	Log       *slog.Logger

	// Key makes the node a witness.
	Key ed25519.PrivateKey
	// WitnessRate, unless zero, replaces the default bound on the fetches that it makes
	// for others from one origin each second.
	WitnessRate float64
	// Web says whether, and where, the node takes browsers.
	Web Web
	// Count is told of the bytes that callers read from the store and the swarm.
	Count func(policy.Source, int64)
	// Looked, if not nil, is told of each walk for a browser, and of any FMD found.
	Looked func(*wire.Want, *fmd.FMD)
	// Resolve, if not nil, returns who one of a route's nodes is.
	Resolve func(ctx context.Context, node string) (peer.AddrInfo, error)
	// UploadLimit bounds the chunks that it sends, in bytes a second.
	UploadLimit int64

	// Bootstrap lists nodes to join through, and Known more from an earlier run.
	Bootstrap, Known []peer.AddrInfo
	// Remember, if not nil, is called with nodes for the next run's Known.
	Remember func([]peer.AddrInfo)
	// Purges are those of an earlier run. SavePurges, if not nil, is called with the next run's.
	Purges     []wire.Purge
	SavePurges func([]*wire.Purges)
	// Purged, if not nil, is called when the node hears of a new one. It must not block.
	Purged func()
	// Table, for an emulator, goes into the routing table undialled, and takes the
	// place of kad-dht's periodic refresh.
	Table []peer.AddrInfo
	// Search, for an emulator, takes the place of the DHT: the node walks nowhere, and
	// publishes nothing but to its followers.
	Search func(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool)
}

// Web describes a node's endpoint for browsers.
type Web struct {
	Serves   bool
	URL      string // for other nodes to tell their browsers of, if known
	STUNPort int
}

// A Node is safe for concurrent use.
type Node struct {
	cfg     Config
	self    peer.ID
	listens bool
	tasks   *task.Group

	dht    *dht.IpfsDHT
	engine *engine.Engine
	table  *directory.Table
	// trails has where lookups ended, and listed where holders announced themselves.
	trails    *lru.Table[holding, trail]
	listed    *lru.Table[holding, []wire.Contact]
	witnesses witnessList
	boxKey    *ecdh.PrivateKey

	placing     placing
	replicating replicating
	grouping    grouping
	purging     purging
	sets        sets
	originTime  timedOrigin

	sessions      sync.Map // of *session, by wire.PeerID
	browsers      atomic.Int64
	introductions *introductions
	webNodes      webNodeList
	webNews       *rate.Limiter

	// joined is closed when the first attempt to join has had a result.
	joined    chan struct{}
	bootstrap atomic.Pointer[[]peer.AddrInfo]
	reloaded  atomic.Bool // since the swarm was last told of this node
	// shunned has the peers not to ask for now; true if for lying.
	shunned  *lru.Table[wire.PeerID, bool]
	doubted  *lru.Table[wire.PeerID, struct{}]
	notifiee network.Notifiee
	warned   *lru.Table[string, struct{}]

	writes, askers, origins buckets

	witnessing chan struct{}
	upload     *rate.Limiter
	feeding    *rate.Limiter // new replicas
	uploaded   atomic.Int64
	messages   atomic.Int64

	deflated deflate.Cache
	// takesPlain has the nodes that did not understand a compressed hand-over.
	takesPlain *lru.Table[wire.PeerID, struct{}]
}

// New returns a node that answers other peers. Its caller goes on to [Node.Join].
func New(cfg Config) (*Node, error) {
	cfg.WitnessRate = cmp.Or(cfg.WitnessRate, defaultWitnessRate)
	n := &Node{
		cfg:        cfg,
		self:       cfg.Host.ID(),
		listens:    len(cfg.Host.Addrs()) > 0,
		tasks:      task.NewGroup(),
		trails:     lru.New[holding, trail](1 << 14),
		listed:     lru.New[holding, []wire.Contact](1 << 16),
		joined:     make(chan struct{}),
		shunned:    lru.New[wire.PeerID, bool](4096),
		doubted:    lru.New[wire.PeerID, struct{}](4096),
		warned:     lru.New[string, struct{}](64),
		takesPlain: lru.New[wire.PeerID, struct{}](4096),
		webNews:    rate.NewLimiter(rate.Every(time.Minute), 8),
		witnessing: make(chan struct{}, maxWitnessing),
		upload:     newUploadLimiter(cfg.UploadLimit),
		feeding:    newUploadLimiter(cfg.UploadLimit / 2),

		introductions: newIntroductions(),
	}
	n.table = directory.New(wire.PeerID(n.self), cfg.Site.LeaseTerm(), &n.purging.Book)
	var err error
	if cfg.Key != nil {
		if n.boxKey, err = box.DeriveKey(cfg.Key.Seed()); err != nil {
			return nil, err
		}
	}
	if err := n.startDHT(); err != nil {
		return nil, fmt.Errorf("starting the DHT: %w", err)
	}
	if n.originTime.Origin = cfg.Origin; trace.On(cfg.Log) {
		n.originTime.Origin = tracedOrigin{n}
	}
	n.startPlacing()
	n.startGrouping()
	n.startPurging()
	n.startSets()
	n.replicating.Chore, n.replicating.Tracker = n.tasks.Chore(n.replicate), demand.New(tracked{n})
	n.bootstrap.Store(&cfg.Bootstrap)
	n.engine = engine.New(engine.Config{
		Site: cfg.Site, Store: cfg.Store, Purges: &n.purging.Book, Origin: &n.originTime, Directory: n.own(), Holders: n.own(),
		Now: time.Now, Warn: func(err error) { n.warn(err.Error()) },
		Count: cfg.Count, Uploads: func() bool { return true }, Borrows: n.borrows,
		Key: cfg.Key, SiteRun: cfg.Key != nil || cfg.Web.Serves,
	})

	cfg.Store.SetKeeper(keeper{n})
	n.notifiee = &network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) { n.heardFrom(c.RemotePeer()) }}
	cfg.Host.Network().Notify(n.notifiee)
	n.renewProof()
	cfg.Host.SetStreamHandler(wire.Protocol, n.serveStream)
	return n, nil
}

func (n *Node) startDHT() (err error) {
	options := []dht.Option{
		dht.Mode(dht.ModeClient), dht.ProtocolPrefix("/crowdcache"), dht.Concurrency(walkWidth),
		// kad-dht only routes. A record for every reader would move the flash
		// crowd onto the nodes nearest the key.
		dht.DisableProviders(), dht.DisableValues(),
		dht.RoutingTablePersistence(0), // Config.Remember does that.
		dht.OnRequestHook(func(context.Context, network.Stream, *pb.Message) { n.messages.Add(1) }),
	}
	if n.listens {
		options[0] = dht.Mode(dht.ModeAutoServer) // until the host is known to be behind a NAT
	}
	if n.cfg.Table != nil {
		options = append(options, dht.DisableAutoRefresh())
	}
	if n.dht, err = dht.New(n.cfg.Host, options...); err != nil {
		return err
	}
	for _, info := range n.cfg.Table {
		n.cfg.Host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.RecentlyConnectedAddrTTL)
		_, _ = n.dht.RoutingTable().TryAddPeer(info.ID, true, false) // A full bucket needs no more.
	}
	n.cfg.Table = nil
	return nil
}

// Join returns at once. From then on the node keeps itself in the swarm.
func (n *Node) Join() {
	n.tasks.Go(n.stayJoined)
	n.tasks.Go(n.stayListed)
	n.sets.resolving.Wake()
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

func (n *Node) site() *site.Site { return n.engine.Site() }

// SetSite replaces the site file with one of the same name, and the bootstrap nodes.
func (n *Node) SetSite(s *site.Site, bootstrap []peer.AddrInfo) {
	n.engine.SetSite(s)
	n.bootstrap.Store(&bootstrap)
	n.witnesses.prune(s)
	n.reloaded.Store(true)
	n.grouping.forming.Wake()
	n.sets.resolving.Wake()
}

// routes reports whether other nodes' walks pass through this one.
func (n *Node) routes() bool { return n.listens && (n.cfg.BehindNAT == nil || !n.cfg.BehindNAT()) }

// Role says what a connected peer is to this node.
func (n *Node) Role(id peer.ID) string {
	switch liar, _ := n.shunned.Get(wire.PeerID(id)); {
	case liar:
		return "shunned"
	case slices.ContainsFunc(n.witnesses.all(), func(p wire.Proof) bool { return peerID(p.Witness) == id }):
		return "witness"
	case n.grouping.Position(wire.PeerID(id)) != nil:
		return "group"
	case n.dht.RoutingTable().Find(id) != "":
		return "node"
	}
	return "other"
}

// Stats is a node's state at one moment.
type Stats struct {
	RoutingTable int
	Witnesses    int
	Browsers     int
	Uploaded     int64 // bytes of chunks, as they were sent
	Zones        zone.View
	At           wire.Point
	Group        []wire.Contact
}

// Stats returns the node's present state.
func (n *Node) Stats() Stats {
	return Stats{
		RoutingTable: n.dht.RoutingTable().Size(), Witnesses: len(n.witnesses.all()), Browsers: int(n.browsers.Load()), Uploaded: n.uploaded.Load(),
		Zones: n.placing.zones.View(), At: n.at(), Group: n.grouping.Members(),
	}
}

// Messages counts the requests received from other peers, the DHT's included and
// chunk transfers left out.
func (n *Node) Messages() int64 { return n.messages.Load() }

// Close stops the node, after waiting until ctx is done for what it has fetched
// to be published.
func (n *Node) Close(ctx context.Context) error {
	n.engine.Flush(ctx)
	n.cfg.Host.RemoveStreamHandler(wire.Protocol)
	n.cfg.Host.Network().StopNotify(n.notifiee)
	n.engine.Close()
	n.tasks.Close()
	n.savePurges()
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
