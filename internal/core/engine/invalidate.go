package engine

import (
	"context"
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Invalidate notes that what a URL gives has changed. From then on this peer takes no
// earlier response for it, from its store or from the swarm. Other peers are not told.
func (e *Engine) Invalidate(url string) {
	q, reason := policy.Match(e.site(), &policy.Request{Method: "GET", URL: url})
	if reason != "" {
		return
	}
	for _, key := range (policy.Sliced | policy.Exact).Keys(q.Key) {
		e.cfg.Store.Delete(key)
	}
	e.copies.noteChange(q, e.cfg.Now())
}

// HasCopy reports whether this peer has a copy of what a URL gives, or is fetching one.
func (e *Engine) HasCopy(url string) bool {
	r, reason := e.match(&policy.Request{Method: "GET", URL: url})
	if reason != "" {
		return false
	}
	_, stored := e.copies.latest(r.Key, r.Forms)
	return stored || e.callers.isFlying(r.Key) || e.peers.isFlying(r.Key) || e.witnessing.isFlying(r.Key)
}

// MayBeCopied reports whether other peers may have one. It is sure that they have none only if the
// URL is all of the key, and a search for that ends without a listing.
func (e *Engine) MayBeCopied(ctx context.Context, url string) bool {
	r, reason := e.match(&policy.Request{Method: "GET", URL: url})
	if reason != "" {
		return false
	}
	if len(r.Route.Headers)+len(r.Route.Cookies) > 0 {
		return true
	}
	ctx, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	want := wantFor(r.Query)
	want.Route, want.Stale = 0, true
	listed := false
	_, err := e.cfg.Directory.Find(ctx, &want, func(l wire.Listing) bool {
		listed = l.FMD != nil && !e.cfg.Purges.Covers(l.FMD)
		return listed
	})
	return listed || err != nil && !errors.Is(err, ErrAlone)
}

// Compare is told the origin's answer to a request that was passed on although a copy
// may be here. It invalidates a copy that the answer outdates.
func (e *Engine) Compare(req *policy.Request, status int, header policy.Header) {
	r, reason := e.match(req)
	if reason != "" {
		return
	}
	stale := e.copies.lookUp(r).stale
	if stale.exists && policy.Outdates(status, header, stale.record.FMD) {
		e.Invalidate(req.URL)
	}
}

// noteChange keeps its note twice: the store outlasts a restart, and memory an eviction.
func (c *copies) noteChange(q *policy.Query, at time.Time) {
	if at.After(c.changed(q)) {
		note := c.newNote(q.Resource(), at)
		c.changes.Put(note.FMD.Key, note, forever)
		c.changeCount.Add(1)
		c.put(note)
	}
}

// changed returns when a query's URL is last known to have changed, or the zero time.
func (c *copies) changed(q *policy.Query) time.Time {
	key := q.Resource()
	note, ok := c.changes.Get(key)
	if !ok {
		note, ok = c.cfg.Store.Get(key)
	}
	// A note from the future is of a clock that was wrong, and so are the copies before it.
	if !ok || c.asked(note).After(c.cfg.Now().Add(fmd.MaxSkew)) {
		return time.Time{}
	}
	return c.asked(note)
}

// overtaken reports whether a write, or a later fetch for the same slot, has come since the
// origin was asked. A slow fetch must undo neither.
func (c *copies) overtaken(q *policy.Query, slot digest.Key, asked time.Time) bool {
	old, ok := c.cfg.Store.Get(slot)
	if c.changed(q).After(asked) {
		return true
	}
	fetchedHere := ok && old.Asked != 0
	return fetchedHere && c.fresh(old) && c.asked(old).After(asked)
}
