package engine

import (
	"context"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

const (
	// maxRefreshing bounds the stale copies being refreshed at once, and
	// refreshTimeout each of them.
	maxRefreshing  = 256
	refreshTimeout = 10 * time.Minute
)

// fromStore answers from what this peer knows: a copy, or that the key's response is
// not one to share. Otherwise it notes in r any copy that the origin could confirm.
func (e *Engine) fromStore(ctx context.Context, r *request) (Answer, bool) {
	rec, use := e.lookUp(r)
	if use != policy.Serve && r.Browser == nil && e.callers.landing(r.slot, r.site.Patience()) {
		rec, use = e.lookUp(r)
	}
	if use != policy.Validate {
		if answer, ok := e.read(ctx, r, rec, nil); ok {
			if use == policy.ServeAndRefresh && answer.Response != nil {
				e.refresh(ctx, r.Background())
			}
			return answer, true
		}
	}

	reason, passedBy := e.unshareable.Get(r.Key)
	if !passedBy || r.slot != r.Key {
		return Answer{}, false
	}
	if reason == policy.OriginError && r.standsIn {
		return e.read(ctx, r, r.stale, nil)
	}
	if r.Reduced || r.Browser != nil || !r.Whole() || r.Conditional() && r.stale.FMD == nil {
		return pass(reason), true
	}
	// The shared fetch is as good as the caller's own, and will show if things have changed.
	r.alone = true
	return Answer{}, false
}

// lookUp returns this peer's copy for r, and what it is good for.
func (e *Engine) lookUp(r *request) (store.Record, policy.Use) {
	r.slot, r.stale, r.standsIn = r.Key, store.Record{}, false
	r.changed = e.changed(r.Query)
	rec, ok := e.cfg.Store.Get(r.Key)
	if ok && len(rec.Varies) > 0 {
		r.slot, r.alone, r.miss = r.Variant(rec.Varies), true, policy.Vary
		rec, ok = e.cfg.Store.Get(r.slot)
	}
	if !ok || !e.usable(r.Query, rec) {
		return rec, policy.Validate
	}
	e.awaitPurges(r, rec)
	use, miss := e.use(r, rec)
	if use == policy.Serve {
		return rec, use
	}
	// A purged copy is not even validated: the site may have purged it for a wrong ETag.
	if r.miss = miss; miss != policy.Purged && e.vouched(r.Query, rec) && e.cfg.Store.Has(rec.FMD.Body.IDs...) {
		r.stale, r.standsIn = rec, miss != policy.Invalidated && r.StandsIn(rec.FMD, e.now(rec))
	}
	return rec, use
}

// use returns what a copy is good for, and the reason if that is not everything.
func (e *Engine) use(r *request, rec store.Record) (policy.Use, policy.Reason) {
	now := e.now(rec)
	switch use := r.Use(rec.FMD, now); {
	case e.purged(rec):
		return policy.Validate, policy.Purged
	case !e.asked(rec).After(r.changed):
		return policy.Validate, policy.Invalidated
	case rec.FMD.Fresh(now):
		return use, policy.Reload
	case e.vouched(r.Query, rec):
		return use, policy.Expired
	}
	return policy.Validate, policy.Expired
}

// record returns a new record for an FMD.
func (e *Engine) record(f *fmd.FMD) store.Record {
	return store.Record{FMD: f, Stored: time.Now(), StoredAt: e.cfg.Now().Round(0)}
}

// setBack returns how far the clock has been set back since a record was stored.
func (e *Engine) setBack(rec store.Record) time.Duration {
	if rec.Stored.IsZero() {
		return 0
	}
	if jump := time.Since(rec.Stored) - e.cfg.Now().Sub(rec.StoredAt); jump > time.Second {
		return jump
	}
	return 0
}

// now returns the time by which a record is judged. It never runs backward, or a
// clock that is set back would bring stale copies to life.
func (e *Engine) now(rec store.Record) time.Time { return e.cfg.Now().Add(e.setBack(rec)) }

// asked returns when a record was the origin's latest word, by today's clock.
func (e *Engine) asked(rec store.Record) time.Time {
	if rec.Asked == 0 { // Another peer asked, some time before the answer was made.
		return rec.FMD.Made.Add(-e.Site().LeaseWait - e.setBack(rec))
	}
	return time.UnixMicro(rec.Asked).Add(-e.setBack(rec))
}

// note returns a record that has no body, and is never fresh.
func (e *Engine) note(key digest.Key, at time.Time) store.Record {
	rec := e.record(&fmd.FMD{Key: key, Status: 204, Made: at.Add(-2 * time.Millisecond), Expires: at.Add(-time.Millisecond)})
	rec.Note, rec.Asked = true, at.UnixMicro()
	return rec
}

// put stores a record, and reports whether it could.
func (e *Engine) put(rec store.Record) bool {
	err := e.cfg.Store.Update(rec.FMD.Key, func(old *store.Record) bool { *old = rec; return true })
	if err != nil {
		e.cfg.Warn(err)
	}
	return err == nil
}

// Invalidate notes that what a URL gives has changed. From then on this peer takes no
// earlier response for it, from its store or from the swarm. Other peers are not told.
func (e *Engine) Invalidate(url string) {
	if q, _ := policy.Match(e.Site(), &policy.Request{Method: "GET", URL: url}); q != nil {
		e.cfg.Store.Delete(q.Key)
		e.noteChange(q, e.cfg.Now())
	}
}

// Compare is told the origin's answer to a request that was passed on although a copy
// may be here. It invalidates a copy that the answer outdates.
func (e *Engine) Compare(req *policy.Request, status int, header policy.Header) {
	if q, _ := policy.Match(e.Site(), req); q != nil {
		r := e.newRequest(q)
		if e.lookUp(r); r.stale.FMD != nil && policy.Outdates(status, header, r.stale.FMD) {
			e.Invalidate(req.URL)
		}
	}
}

// noteChange keeps its note twice: the store outlasts a restart, and memory an eviction.
func (e *Engine) noteChange(q *policy.Query, at time.Time) {
	if at.After(e.changed(q)) {
		note := e.note(q.Resource(), at)
		e.changes.Put(note.FMD.Key, note, 1<<62)
		e.put(note)
	}
}

// changed returns when a query's URL is last known to have changed, or the zero time.
func (e *Engine) changed(q *policy.Query) time.Time {
	key := q.Resource()
	note, ok := e.changes.Get(key)
	if !ok {
		note, ok = e.cfg.Store.Get(key)
	}
	// A note from the future is of a clock that was wrong, and so are the copies before it.
	if !ok || e.asked(note).After(e.cfg.Now().Add(fmd.MaxSkew)) {
		return time.Time{}
	}
	return e.asked(note)
}

// refresh replaces a stale copy in the background, unless that is under way.
func (e *Engine) refresh(ctx context.Context, q *policy.Query) {
	r := e.newRequest(q)
	r.originWait = r.unattendedWait()
	if reason, _ := e.unshareable.Get(r.Key); reason == policy.OriginError {
		return
	}
	if _, use := e.lookUp(r); use == policy.Serve {
		return
	}
	f, leads := e.callers.join(r.slot, 0)
	if !leads {
		return
	}
	r.flight = f
	select {
	case e.refreshing <- struct{}{}:
	default:
		f.land(false)
		return
	}
	e.tasks.Go(func(context.Context) {
		defer func() { <-e.refreshing }()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), refreshTimeout)
		defer cancel()
		ctx, unbind := e.bind(ctx)
		defer unbind()
		// If this fails, the next caller starts it again.
		if answer, _ := e.fromOthers(ctx, r); answer.Response != nil {
			_, _ = io.Copy(io.Discard, answer.Response.Body)
			_ = answer.Response.Body.Close()
		}
	})
}
