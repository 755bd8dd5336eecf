package engine

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A downloader starts downloads, and has what they share. It is safe for concurrent use.
type downloader struct {
	*env
	// hitForPass is the engine's. It is told of a listing whose body nobody can give.
	hitForPass *lru.Table[digest.Key, policy.Reason]

	claims claims
	// slow has the holders whose chunks lately had to come from others.
	slow *lru.Table[wire.PeerID, struct{}]
	// arrivals counts the chunks that holders have delivered.
	arrivals atomic.Int64
}

func newDownloader(env *env, hitForPass *lru.Table[digest.Key, policy.Reason]) *downloader {
	return &downloader{env: env, hitForPass: hitForPass, slow: lru.New[wire.PeerID, struct{}](tableSize)}
}

// fromStore returns a download that knows of no holder. It looks for some only if the store
// fails it.
func (dl *downloader) fromStore(ctx context.Context, q *policy.Query, f *fmd.FMD) *download {
	d := &download{
		downloader: dl,
		query:      q,
		fmd:        f,
		holders:    holderSet{prefers: dl.cfg.Holders.Prefers, slow: dl.slow.Has},
		hold:       dl.cfg.Store.Hold(f.Body.IDs...),
		keeps:      isWorthKeeping(dl.cfg.Store, f),
		onDone:     func() {},
	}
	d.ctx, d.cancel = dl.untilClosed(ctx)
	d.runs, d.stopRuns = context.WithCancel(d.ctx)
	context.AfterFunc(d.ctx, d.close)
	return d
}

// fromListing returns a download from a listing's holders.
func (dl *downloader) fromListing(ctx context.Context, q *policy.Query, l wire.Listing) *download {
	d := dl.fromStore(ctx, q, l.FMD)
	d.inline = l.Body
	d.holders.add(l.Holders)
	return d
}

// storedPiece returns a chunk from the store. Those of a large body are not kept in memory.
func (e *env) storedPiece(id chunk.ID, large bool) (Piece, error) {
	var buffer []byte
	if large {
		buffer = wire.NewBuffer()
	}
	data, err := e.cfg.Store.Skim(id, buffer)
	return Piece{Data: data, Source: policy.FromLocal, buffer: buffer}, err
}

// claims collapses the downloads of one chunk within this peer: one fetches it, and
// the others then find it in the store. Its zero value is ready for use.
type claims struct {
	mu   sync.Mutex
	byID map[chunk.ID]chan struct{}
}

// claim returns the function that ends the caller's claim. It reports false if another has one.
func (c *claims) claim(id chunk.ID) (release func(), ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, taken := c.byID[id]; taken {
		return nil, false
	}
	if c.byID == nil {
		c.byID = map[chunk.ID]chan struct{}{}
	}
	c.byID[id] = make(chan struct{})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.byID[id])
		delete(c.byID, id)
	}, true
}

// pending returns a channel that is closed when a chunk's claim ends, if it has one.
func (c *claims) pending(id chunk.ID) (released <-chan struct{}, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	released, ok = c.byID[id]
	return released, ok
}

// unclaimed is the release of a chunk that is fetched with no claim on it.
func unclaimed() {}
