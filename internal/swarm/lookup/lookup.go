// Package lookup uses the swarm's directory: it finds a key's listing, takes its lease, and
// lists and withdraws holders. Each method acts for one peer, which is the node or one of its browsers.
//
// If every reader announced itself to the nodes nearest the key, the flash crowd
// would only have moved there. So, as in CoralCDN, a reader announces itself where
// it found the listing, and also hands the listing to the last node that it passed
// without one. The more a key is asked for, the further out its listings lie, and
// the sooner a walk for it ends.
package lookup

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

const (
	maxTrails   = 1 << 14
	maxHoldings = 1 << 16
	// trailLifetime is how long after its lookup a reader's download may end.
	trailLifetime = time.Minute
)

// A Directory is this node's own part of the swarm's.
type Directory interface {
	Answer(reader wire.Contact, want *wire.Want) *wire.ReplyFMD
	OwnListing(reader wire.PeerID, want *wire.Want) (wire.Listing, bool)
}

// An Engine is the node's cache, as a lookup needs it.
type Engine interface {
	Site() *site.Site
	// Listable reports whether an FMD's signature holds, and it is fresh or may be served stale.
	Listable(*fmd.FMD) bool
}

// Purges tells a node that has given a purged FMD of the purge. Both methods report whether they do.
type Purges interface {
	Correct(ctx context.Context, to wire.Contact, f *fmd.FMD) bool
	CorrectLater(to wire.Contact, f *fmd.FMD) bool
}

// Placement watches lookups, and knows of copies that are nearer than the DHT's. All that
// it says is a hint: with none, a lookup walks.
type Placement interface {
	// LookingUp is told that a lookup starts.
	LookingUp(reader wire.Contact, want *wire.Want)
	// Found is told of the holders that a reader has been given.
	Found(reader wire.Contact, want *wire.Want, holders []wire.Contact)
	// Changed is told that the node may have gained a copy.
	Changed(digest.Key)

	// KnownListings returns listings for a key that are known without asking.
	KnownListings(digest.Key) []wire.Listing
	// NearestReplica returns the nearest node that is known to serve a key.
	NearestReplica(digest.Key) (wire.Contact, bool)
	// Prefer returns the holders that a reader here should try first.
	Prefer(holders []wire.Contact) []wire.Contact
}

// A Search takes the place of the DHT in an emulator. It passes listings to accept until one is taken.
type Search = func(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool)

// Config is what a [Lookup] needs.
type Config struct {
	Self       *contact.Self
	Reputation *reputation.Table
	Client     rpc.Client
	Walker     *walk.Walker
	Directory  Directory
	Engine     Engine
	Purges     Purges
	Placement  Placement
	// Search is optional. With it the node walks nowhere, and lists itself nowhere.
	Search Search
}

// A Lookup is safe for concurrent use.
type Lookup struct {
	cfg Config
	// trails has where lookups ended.
	trails *lru.Table[holding, trail]
	// listed has where holders announced themselves, which is where they must withdraw.
	listed *lru.Table[holding, []wire.Contact]
	waits  waits
}

// A holding is one peer's copy of one key.
type holding struct {
	holder wire.PeerID
	key    digest.Key
}

// A trail is where a peer's last lookup for a key ended.
type trail struct {
	// source gave the listing.
	source wire.Contact
	// homes has the nodes nearest the key, if source is one of them.
	homes []wire.Contact
	// passed is the nearest node that had no listing. Its ID is empty if there was none.
	passed wire.Contact
}

// New returns a Lookup.
func New(cfg Config) *Lookup {
	return &Lookup{
		cfg:    cfg,
		trails: lru.New[holding, trail](maxTrails),
		listed: lru.New[holding, []wire.Contact](maxHoldings),
	}
}

func (l *Lookup) usesDHT() bool { return l.cfg.Search == nil }

// Nearest returns the nodes nearest to a target. This node may be one of them.
func (l *Lookup) Nearest(ctx context.Context, target []byte) []wire.Contact {
	if !l.usesDHT() {
		return nil
	}
	return l.cfg.Walker.Nearest(ctx, target)
}
