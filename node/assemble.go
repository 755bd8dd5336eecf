package node

import (
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/placement"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
	"github.com/crowdcache/crowdcache/internal/swarm/lookup"
	"github.com/crowdcache/crowdcache/internal/swarm/purges"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/transfer"
	"github.com/crowdcache/crowdcache/internal/swarm/upload"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
	"github.com/crowdcache/crowdcache/internal/swarm/witness"
)

// assemble makes the parts, each after those that it uses. The exception is the engine: it and
// the parts use each other, so it is given a swarm that is filled in last.
func (n *Node) assemble() error {
	cfg := &n.cfg
	warn := newWarnings(cfg.Log).warn
	n.book = new(purge.Book)
	n.book.Add(cfg.Site, time.Now(), cfg.Purges)
	origin := placement.NewTimedOrigin(traced(cfg.Origin, cfg.Log))
	own := new(swarm)

	n.engine = engine.New(engine.Config{
		Site:       cfg.Site,
		Store:      cfg.Store,
		Purges:     n.book,
		Origin:     origin,
		Directory:  own,
		Holders:    own,
		Now:        time.Now,
		Warn:       func(err error) { warn(err.Error()) },
		Count:      cfg.Count,
		Uploads:    func() bool { return true },
		SkipsStore: func(f *fmd.FMD) bool { return n.placement.SkipsStore(f) },
		Key:        cfg.Key,
		SiteRun:    cfg.Key != nil || cfg.Web.Serves,
	})
	if err := n.assembleNetwork(warn); err != nil {
		n.engine.Close()
		return err
	}

	n.purges = purges.New(purges.Config{
		Book:       n.book,
		Self:       n.self,
		Routing:    n.routing,
		Reputation: n.reputation,
		Client:     n.client,
		Upload:     n.upload,
		Tasks:      n.tasks,
		Joiner:     n.joiner,
		Engine:     n.engine,
		Save:       cfg.SavePurges,
		Warn:       warn,
		Heard: func(news *wire.Purges) {
			cfg.Purged(news.Purges)
			n.browsers.Broadcast(news)
		},
	}, n.server)

	n.listings = directory.New(n.self.ID(), cfg.Site.LeaseTerm(), n.book, func() time.Duration { return n.engine.Site().MostStale() })
	directoryServer := directory.NewServer(directory.Config{
		Table:      n.listings,
		Self:       n.self,
		Routing:    n.routing,
		Reputation: n.reputation,
		Engine:     n.engine,
		Purges:     n.purges,
	}, n.server)

	n.witnesses = &witness.Client{
		Proofs: new(witness.Proofs),
		Site:   n.engine.Site,
		RPC:    n.client,
		Walker: n.walker,
		Purges: n.purges,
	}
	witnessServer, err := witness.NewServer(witness.Config{
		Key:     cfg.Key,
		Rate:    cfg.WitnessRate,
		Self:    n.self,
		Routing: n.routing,
		Client:  n.witnesses,
		Engine:  n.engine,
	}, n.server)
	if err != nil {
		n.engine.Close()
		return errors.Join(err, n.routing.Close())
	}

	n.placement = placement.New(placement.Config{
		Self:       n.self,
		Routing:    n.routing,
		Reputation: n.reputation,
		Client:     n.client,
		Store:      cfg.Store,
		Tasks:      n.tasks,
		Origin:     origin,
		Engine:     n.engine,
		Directory:  own,
		Witnesses:  n.witnesses.Proofs.Witnesses,
		Resolve:    cfg.Resolve,
		Log:        cfg.Log,
		Warn:       warn,
	}, n.server)
	cfg.Store.SetKeeper(n.placement)

	n.lookup = lookup.New(lookup.Config{
		Self:       n.self,
		Reputation: n.reputation,
		Client:     n.client,
		Walker:     n.walker,
		Directory:  directoryServer,
		Engine:     n.engine,
		Purges:     n.purges,
		Placement:  n.placement,
		Search:     cfg.Search,
	})

	n.transfer = transfer.New(transfer.Config{
		Self:       n.self,
		Routing:    n.routing,
		Reputation: n.reputation,
		Client:     n.client,
		Walker:     n.walker,
		Upload:     n.upload,
		Finder:     n.lookup,
		Engine:     n.engine,
		Placement:  n.placement,
	}, n.server)

	n.browsers = browsers.New(browsers.Config{
		URL:       cfg.Web.URL,
		STUNPort:  cfg.Web.STUNPort,
		Looked:    cfg.Looked,
		Self:      n.self,
		Routing:   n.routing,
		Client:    n.client,
		Walker:    n.walker,
		Upload:    n.upload,
		Store:     cfg.Store,
		Tasks:     n.tasks,
		Log:       cfg.Log,
		Engine:    n.engine,
		Lookup:    n.lookup,
		Transfer:  n.transfer,
		Witnesses: witnessServer,
		Purges:    n.purges,
	}, n.server)

	n.announcer = &announcer{
		self:          n.self,
		routing:       n.routing,
		joined:        n.joiner.Tried(),
		engine:        n.engine,
		purges:        n.purges,
		witness:       witnessServer,
		placement:     n.placement,
		browsers:      n.browsers,
		takesBrowsers: cfg.Web.Serves,
		started:       make(chan struct{}),
	}
	*own = swarm{self: n.self, listings: n.listings, lookup: n.lookup, transfer: n.transfer, witnesses: n.witnesses}
	return nil
}

// assembleNetwork makes the parts that all the others use to reach other nodes.
func (n *Node) assembleNetwork(warn func(string, ...any)) error {
	cfg := &n.cfg
	n.self = contact.NewSelf(cfg.Host, cfg.BehindNAT)
	table, err := routing.NewTable(n.self, cfg.Table)
	if err != nil {
		return err
	}
	n.routing = table
	n.reputation = reputation.New(table, cfg.Log)
	n.upload = upload.New(cfg.UploadLimit, n.engine.Site)
	n.joiner = routing.NewJoiner(routing.JoinConfig{
		Table:     table,
		Bootstrap: cfg.Bootstrap,
		Known:     cfg.Known,
		Discover:  cfg.Discover,
		Remember:  cfg.Remember,
		Reached:   n.reputation.HeardFrom,
		Warn:      warn,
	})
	n.server = rpc.NewServer(n.tasks, n.reputation, cfg.Log)
	n.client = rpc.NewClient(rpc.ClientConfig{
		Self:         n.self,
		Site:         n.engine.Site,
		Reputation:   n.reputation,
		Local:        n.server,
		HasHeartbeat: cfg.HasHeartbeat,
		Log:          cfg.Log,
	})
	n.walker = &walk.Walker{
		Self:       n.self,
		Site:       n.engine.Site,
		Table:      table,
		Reputation: n.reputation,
		Client:     n.client,
		Tasks:      n.tasks,
		Joined:     n.joiner.Tried(),
	}
	return nil
}
