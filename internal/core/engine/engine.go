// Package engine answers a request from the local store, the swarm or the origin,
// and serves what it has to other peers.
//
// Start at [Engine.Do] in do.go, which is the whole way of a request. Each of its steps
// has a file: local.go, collapse.go, swarm.go, head.go, lease.go, instead.go and origin.go. A large
// file's body is put together in slices.go, and stale.go stands in for an origin that fails. Whose word
// counts for a response is decided in trust.go alone.
//
// The engine does no I/O of its own: the network, the disk and the clock come in through
// [Config]. It must compile for js/wasm and stay small there, and TestImports says what
// that rules out.
package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
)

// tableSize bounds each of the engine's tables of keys and peers.
const tableSize = 1 << 14

// An Engine is safe for concurrent use.
type Engine struct {
	*env

	// Each part owns its state, and uses only the parts above it.
	trust      *trust      // whose word counts
	copies     *copies     // what is in the store, and what it is good for
	publisher  *publisher  // tells the swarm what this peer holds
	server     *server     // gives chunks to other peers
	downloader *downloader // gets chunks from other peers

	// callers collapses the misses of this peer's callers, and witnessing the fetches
	// that it makes as a witness.
	callers, witnessing flightGroup
	// peers collapses the misses of other peers that fetch through this one. Such a peer has the key's
	// lease, so it must not follow a caller who waits for that.
	peers flightGroup
	// hitForPass has the keys whose last response could not be shared, and why. Their
	// requests skip the swarm for a while.
	hitForPass *lru.Table[digest.Key, policy.Reason]
	// unsliced has the keys whose files lately proved small, or not to be had in ranges, and
	// tooLarge those whose bodies of no stated length proved too long to keep.
	unsliced, tooLarge *lru.Table[digest.Key, struct{}]
	// withdrawn has when the origin last gave a key something that leaves no room for an older, stale copy.
	withdrawn *lru.Table[digest.Key, time.Time]
	// prefetched has the keys that a witness was lately asked to prefetch.
	prefetched *lru.Table[digest.Key, struct{}]
	// declined has what a witness would not lately fetch in this peer's place.
	declined *lru.Table[fetchKind, struct{}]
	// trackRecord is of its own fetches as a witness.
	trackRecord trackRecord
	// refreshing has a token for each stale copy that is being refreshed.
	refreshing chan struct{}
}

// New returns an engine, which the caller must close.
func New(cfg Config) *Engine {
	e := &Engine{
		env:        &env{cfg: cfg, tasks: task.NewGroup()},
		hitForPass: lru.New[digest.Key, policy.Reason](tableSize),
		unsliced:   lru.New[digest.Key, struct{}](tableSize),
		tooLarge:   lru.New[digest.Key, struct{}](tableSize),
		withdrawn:  lru.New[digest.Key, time.Time](tableSize),
		prefetched: lru.New[digest.Key, struct{}](tableSize),
		declined:   lru.New[fetchKind, struct{}](tableSize),
		refreshing: make(chan struct{}, maxRefreshing),
	}
	e.SetSite(cfg.Site)
	e.trust = newTrust(e.env)
	e.copies = newCopies(e.env, e.trust)
	e.publisher = newPublisher(e.env, e.copies)
	e.server = newServer(e.env, e.copies, e.publisher)
	e.downloader = newDownloader(e.env, e.hitForPass)
	return e
}

// Site returns the site file in force.
func (e *Engine) Site() *site.Site { return e.site() }

// SetSite replaces the site file with one of the same name.
func (e *Engine) SetSite(s *site.Site) {
	e.siteFile.Store(s)
	e.changeCount.Add(1)
	e.cfg.Purges.Prune(s)
}

// Flush waits until what has been fetched is published, or ctx is done.
func (e *Engine) Flush(ctx context.Context) { e.tasks.Wait(ctx) }

// Close stops all work. Bodies that are still being read end in an error, and
// later requests pass to the origin.
func (e *Engine) Close() { e.tasks.Close() }

// An env is all that the parts of an engine have in common.
type env struct {
	cfg      Config
	siteFile atomic.Pointer[site.Site]
	tasks    *task.Group
	// changeCount counts the new site files and the invalidations.
	changeCount atomic.Uint64
}

func (e *env) site() *site.Site { return e.siteFile.Load() }

// untilClosed returns a context that also ends when the engine is closed.
func (e *env) untilClosed(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(e.tasks.Context(), cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
