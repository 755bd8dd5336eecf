package engine

import (
	"context"
	"errors"
	"sync"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// maxPublishing bounds the objects being published or announced at once.
	// Beyond it one stays unlisted until the next Reannounce.
	maxPublishing = 256
	// maxReannounced bounds the objects that one Reannounce lists, and maxReannouncedSlices the
	// slices besides, which are as many as the default store holds.
	maxReannounced, maxReannouncedSlices = 512, 2048
)

// A publisher tells the swarm what this peer holds. It is safe for concurrent use.
type publisher struct {
	*env
	copies *copies
	// busy has a token for each object that is being published or announced.
	busy chan struct{}
}

func newPublisher(env *env, copies *copies) *publisher {
	return &publisher{env: env, copies: copies, busy: make(chan struct{}, maxPublishing)}
}

// Reannounce lists this peer again for the objects that it used last. Holders
// are forgotten unless they do, and the nodes nearest a key change.
func (e *Engine) Reannounce(ctx context.Context) {
	offered := func(slice bool) func(store.Record) bool {
		return func(rec store.Record) bool { return policy.IsSlice(rec.FMD) == slice && e.copies.offered(rec) }
	}
	objects := e.cfg.Store.Recent(maxReannounced, offered(false))
	for _, rec := range append(objects, e.cfg.Store.Recent(maxReannouncedSlices, offered(true))...) {
		if ctx.Err() == nil && e.copies.offeredWhole(rec) {
			e.cfg.Directory.Announce(ctx, wire.Listing{FMD: rec.FMD})
		}
	}
}

// listing returns f with, if inline is set and it is short, its body. Nodes give
// that out uncounted, so a route that does not reshare has none.
func (p *publisher) listing(f *fmd.FMD, inline bool) wire.Listing {
	l := wire.Listing{FMD: f}
	if inline && f.Body.Length > 0 && f.Body.Length <= wire.MaxInline {
		l.Body, _ = p.cfg.Store.Chunk(f.Body.IDs[0]) // Without it readers ask a holder.
	}
	return l
}

// publish hands a new listing to the nodes nearest its key, and its chunks to the nodes
// nearest their CIDs. With again set, those may well have the chunks from an earlier FMD.
func (p *publisher) publish(ctx context.Context, route *site.Route, l wire.Listing, again bool) {
	p.throttle(func() {
		p.cfg.Directory.Publish(ctx, l)
		if len(l.Body) == 0 && handsOver(route, l.FMD) {
			p.handOver(ctx, route, l.FMD, again)
		}
	})
}

// handsOver reports whether an object's chunks go to the nodes nearest their CIDs.
func handsOver(route *site.Route, f *fmd.FMD) bool {
	return route.Reshare && !wire.IsLarge(f) && standsAlone(route, f)
}

func (p *publisher) handOver(ctx context.Context, route *site.Route, f *fmd.FMD, again bool) {
	var wg sync.WaitGroup
	for lane := range parallel {
		wg.Go(func() {
			for i := lane; i < len(f.Body.IDs) && ctx.Err() == nil; i += parallel {
				data, err := p.cfg.Store.Chunk(f.Body.IDs[i])
				if err != nil {
					continue
				}
				m := &wire.HandoverChunk{FMD: f, Index: i, Data: data, Serves: route.Serves, Route: route.SetID()}
				p.cfg.Holders.HandOver(ctx, m, again)
			}
		})
	}
	wg.Wait()
}

// announce lists this peer as a holder of a key, and returns that listing. That is empty
// if this peer is no holder.
func (p *publisher) announce(ctx context.Context, key digest.Key, inline bool) wire.Listing {
	rec, ok := p.cfg.Store.Get(key)
	if !ok || !p.copies.offeredWhole(rec) {
		return wire.Listing{}
	}
	l := p.listing(rec.FMD, inline)
	p.throttle(func() { p.cfg.Directory.Announce(ctx, l) })
	return l
}

// withdraw says that this peer no longer offers an object.
func (p *publisher) withdraw(ctx context.Context, f *fmd.FMD) {
	p.throttle(func() { p.cfg.Directory.Withdraw(ctx, f) })
}

// throttle calls send, unless too many such calls are under way.
func (p *publisher) throttle(send func()) {
	select {
	case p.busy <- struct{}{}:
		defer func() { <-p.busy }()
		send()
	default:
		p.cfg.Warn(errors.New("too many objects are being published at once; some stay unlisted for now"))
	}
}
