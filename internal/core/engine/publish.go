package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A publication takes a response from the origin to the swarm.
type publication struct {
	e      *Engine
	r      *request
	asked  time.Time
	header policy.Header
	draft  *fmd.FMD // lacks the body
	claim  *fmd.FMD // the same with the origin's signature, if it sent one
	stale  *fmd.FMD // that it replaces, if any
}

func (p *publication) run(ctx context.Context, s *spool) {
	e, r := p.e, p.r
	// The witness's fetch runs beside this one, unless it looks to be needless.
	if p.claim == nil || !e.Site().HasKey(p.claim.Signer) || !e.cfg.Uploads() {
		r.witness.ask()
	}
	start := time.Now()
	body, err := p.fill(s)
	// After a purge the next in line fetches again. A pass would send them all at once.
	failed := err != nil && !errors.Is(err, errNotKept) || e.cfg.Purges.Overtook(p.draft, p.asked)
	settle := sync.OnceFunc(func() {
		s.release()
		r.flight.land(failed)
	})
	defer settle()
	if failed {
		r.lease.end(wire.Release, wire.Listing{})
		return
	}

	var own *fmd.FMD // if it is kept, and other peers could use it
	if err == nil {
		f := p.describe(body)
		proven := f.Signed() || f.Status == 200 && r.Pinned(f.Status)
		if proven || r.Browser == nil {
			if offered := proven || r.Route.Members; p.keep(f, offered) && offered && e.cfg.Uploads() {
				own = f
			}
			settle()
		}
	}
	if own != nil && own.Signed() {
		p.publish(ctx, own)
		return
	}

	r.witness.ask()
	var f *fmd.FMD
	select {
	case f = <-r.witness.result:
	case <-time.After(max(e.Site().LeaseWait, time.Since(start))):
		// The witness is far behind, and newcomers would only wait in vain.
		r.lease.end(wire.Pass, wire.Listing{})
		f = <-r.witness.result
	}
	switch {
	case f != nil:
		// The witness has published. If it got the same bytes, this peer holds them too.
		same := err == nil && f.Body.Equal(body) && p.agrees(f) && p.keep(f, true)
		settle()
		r.lease.end(wire.Release, wire.Listing{})
		if same {
			e.announce(ctx, r.Key, r.Route.Reshare)
		}
	case own != nil:
		p.publish(ctx, own)
	default:
		r.lease.end(wire.Pass, wire.Listing{})
	}
}

// agrees reports whether a witness's FMD can stand for this peer's response. It may be
// from before a change that left the body as it was. A browser sees too little of its
// own header to compare, and keeps none of it.
func (p *publication) agrees(f *fmd.FMD) bool {
	return f.Status == p.draft.Status &&
		(p.r.Browser != nil || policy.Alike(f.Header, p.draft.Header) && f.Expires.Sub(p.draft.Expires) <= p.r.site.LeaseWait+2*time.Second)
}

// commission has a witness fetch what this peer cannot: the whole of a body of
// which the caller wants a range, or a response that a page may not read.
func (e *Engine) commission(r *request) {
	const again = 10 * time.Second
	wanted := r.Commissions() && !r.alone && (r.lease != nil || !e.commissioned.Has(r.Key))
	if wanted {
		e.commissioned.Put(r.Key, struct{}{}, again)
	}
	r.flight.land(false)
	e.tasks.Go(func(context.Context) {
		action := wire.Pass
		if wanted {
			if r.witness.ask(); <-r.witness.result != nil {
				action = wire.Release
			}
		}
		r.lease.end(action, wire.Listing{})
	})
}

// describe completes the FMD, with the origin's signature or this peer's if
// either is to be had.
func (p *publication) describe(body chunk.List) *fmd.FMD {
	if p.claim != nil {
		if p.claim.Body = body; p.e.Sound(p.claim) {
			return p.claim
		}
		p.e.cfg.Warn(errors.New("the origin's signature on " + p.r.Route.Match + " does not hold: its key is not in the site file, " +
			"its clock is wrong, a proxy changed the response, or a cache on the way still has what was purged"))
	}
	f := *p.draft // Followers are reading the draft.
	if f.Body = body; p.e.cfg.Key != nil {
		_ = f.Sign(p.e.cfg.Key) // Describe has shown that it encodes.
	}
	return &f
}

// askWitness returns a witness's FMD for the query, or nil if none is needed or
// none to be had. Among members only a browser needs one, and any node will do.
func (e *Engine) askWitness(ctx context.Context, q *policy.Query) *fmd.FMD {
	if q.Route.Members && q.Browser == nil || !q.Route.Members && len(e.Site().Keys) == 0 || e.cfg.Key != nil && q.Fetchable() {
		return nil
	}
	f, err := e.cfg.Directory.Witness(ctx, q)
	if err == nil && (!e.Sound(f) || !e.vouched(q, store.Record{FMD: f}) || f.Key != q.Key) {
		err = errors.New("the witness's FMD does not hold: compare its site file and clock with this peer's")
	}
	if err != nil {
		if ctx.Err() == nil && q.Pin == nil && !errors.Is(err, ErrAlone) {
			e.cfg.Warn(errs.Wrap("nothing signs "+q.Route.Match+", so it is not shared", err))
		}
		return nil
	}
	return f
}

// fill stores the body. One of no stated length may be endless, so its lease is kept
// no longer than anybody waits for it.
func (p *publication) fill(s *spool) (chunk.List, error) {
	if s.length < 0 {
		defer time.AfterFunc(p.r.site.LeaseWait, func() { p.r.lease.end(wire.Pass, wire.Listing{}) }).Stop()
	}
	return s.fill()
}

func (p *publication) record(f *fmd.FMD) store.Record {
	rec := p.e.record(f)
	if rec.Asked = p.asked.UnixMicro(); p.r.Browser == nil {
		rec.Own, rec.Header = true, p.header
	}
	return rec
}

// keep stores the copy, and reports whether it could.
func (p *publication) keep(f *fmd.FMD, offered bool) bool {
	rec := p.record(f)
	if offered {
		rec.Serves = p.r.Route.Serves
	}
	// A slow fetch must not undo a write, or a later fetch.
	old, ok := p.e.cfg.Store.Get(f.Key)
	if p.e.changed(p.r.Query).After(p.asked) || ok && old.Asked != 0 && p.e.fresh(old) && p.e.asked(old).After(p.asked) {
		return false
	}
	return p.e.put(rec)
}

// keepUnshared stores a copy that is for this peer's own callers.
func (p *publication) keepUnshared(s *spool) {
	defer p.r.flight.land(false)
	defer s.release()
	body, err := s.fill()
	if err != nil {
		return
	}
	p.draft.Body = body
	if varies := p.r.Varies(p.header); len(varies) > 0 {
		p.r.File(p.draft, p.r.Variant(varies))
		note := p.e.note(p.r.Key, p.asked)
		note.Varies = varies
		p.e.put(note)
	}
	p.keep(p.draft, false)
}

// publish is the first publisher's work: the FMD goes to the waiters and to the
// nodes nearest the key, and the chunks to the nodes nearest their CIDs.
func (p *publication) publish(ctx context.Context, f *fmd.FMD) {
	e, route := p.e, p.r.Route
	l := e.listing(f, route.Reshare)
	p.r.lease.end(wire.Release, l)
	e.throttle(func() {
		e.cfg.Directory.Publish(ctx, l)
		if len(l.Body) > 0 || !handsOver(route, f) {
			return
		}
		var wg sync.WaitGroup
		again := p.stale != nil && p.stale.Body.Equal(f.Body)
		for lane := range parallel {
			wg.Go(func() {
				for i := lane; i < len(f.Body.IDs) && ctx.Err() == nil; i += parallel {
					if data, err := e.cfg.Store.Chunk(f.Body.IDs[i]); err == nil {
						e.cfg.Holders.HandOver(ctx, &wire.HandoverChunk{FMD: f, Index: i, Data: data, Serves: route.Serves, Route: route.SetID()}, again)
					}
				}
			})
		}
		wg.Wait()
	})
}

// handsOver reports whether an object's chunks go to the nodes nearest their
// CIDs. Those that only a pin can prove do not: a node could not tell them from
// a stranger's rubbish.
func handsOver(route *site.Route, f *fmd.FMD) bool {
	return route.Reshare && f.Body.Length <= wire.MaxHandover && (f.Signed() || route.Members)
}

// listing returns f with, if inline is set and it is short, its body. Nodes give
// that out uncounted, so a route that does not reshare has none.
func (e *Engine) listing(f *fmd.FMD, inline bool) wire.Listing {
	l := wire.Listing{FMD: f}
	if inline && f.Body.Length > 0 && f.Body.Length <= wire.MaxInline {
		l.Body, _ = e.cfg.Store.Chunk(f.Body.IDs[0]) // Without it readers ask a holder.
	}
	return l
}

// announce lists this peer as a holder of a key, if it is one, and returns that listing.
func (e *Engine) announce(ctx context.Context, key digest.Key, inline bool) (l wire.Listing) {
	if f := e.Offer(key); f != nil {
		l = e.listing(f, inline)
		e.throttle(func() { e.cfg.Directory.Announce(ctx, l) })
	}
	return l
}

// Reannounce lists this peer again for the objects that it used last. Holders
// are forgotten unless they do, and the nodes nearest a key change.
func (e *Engine) Reannounce(ctx context.Context) {
	const most = 512
	for _, rec := range e.cfg.Store.Recent(most, e.offered) {
		if ctx.Err() == nil && e.whole(rec) != nil {
			e.cfg.Directory.Announce(ctx, wire.Listing{FMD: rec.FMD})
		}
	}
}

func (e *Engine) throttle(publish func()) {
	select {
	case e.publishing <- struct{}{}:
		defer func() { <-e.publishing }()
		publish()
	default:
		e.cfg.Warn(errors.New("too many objects are being published at once; some stay unlisted for now"))
	}
}
