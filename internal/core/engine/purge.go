package engine

import (
	"context"
	"math"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// purged reports whether a purge voids a record.
func (e *Engine) purged(rec store.Record) bool {
	return e.cfg.Purges.Covers(rec.FMD) || rec.Asked != 0 && e.cfg.Purges.Overtook(rec.FMD, time.UnixMicro(rec.Asked))
}

// postdate dates a new response after any purge that came before it was asked for. By a
// clock that is behind the signer's, or by its Age, it would be void from the start.
func (e *Engine) postdate(draft *fmd.FMD, asked time.Time) {
	p, covered := e.cfg.Purges.Covering(draft)
	if after := time.UnixMilli(p.At + 1); covered && after.Before(draft.Expires) && !e.cfg.Purges.Overtook(draft, asked) {
		draft.Made = after
	}
}

// Sweep deletes the copies that are purged, and any made before a time. Until then
// they only take room.
func (e *Engine) Sweep(before time.Time) {
	e.cfg.Store.DeleteFunc(func(rec store.Record) bool { return !rec.Note && (rec.FMD.Made.Before(before) || e.purged(rec)) })
}

// unchecked reports whether a record may have been purged while this peer was not running.
func (e *Engine) unchecked(rec store.Record) bool {
	if !rec.Stored.IsZero() {
		return false
	}
	select {
	case <-e.caughtUp.Done():
		return false
	default:
		return true
	}
}

// awaitPurges holds a request for such a record back until the peer has caught up.
func (e *Engine) awaitPurges(r *request, rec store.Record) {
	if e.unchecked(rec) {
		ctx, cancel := context.WithDeadline(e.caughtUp, r.limit)
		defer cancel()
		<-ctx.Done()
	}
}

// CaughtUp says that the peer has heard of the purges that it missed, or that nobody is there
// to ask. The engine waits for that no longer than the site's wait.
func (e *Engine) CaughtUp() { e.catchUp() }

// checkedKey is that of the note which says up to when the store has been swept.
func checkedKey() digest.Key { return digest.Query{Method: "PURGES"}.Key("") }

// Unswept returns the time from which purges matter to a peer that keeps no book of them, and
// relies on other nodes for what it does not have.
func (e *Engine) Unswept() time.Time {
	// A purge may take a while to reach the node that was asked, and clocks differ.
	const overlap = 5 * time.Minute
	since := e.cfg.Now()
	for _, rec := range e.cfg.Store.Recent(math.MaxInt, func(rec store.Record) bool { return !rec.Note }) {
		since = earlier(since, rec.FMD.Made)
	}
	if note, ok := e.cfg.Store.Get(checkedKey()); ok && e.asked(note).After(since) && e.asked(note).Before(e.cfg.Now()) {
		since = e.asked(note)
	}
	return since.Add(-overlap)
}

// Swept notes that the store has been swept of all the purges up to a time.
func (e *Engine) Swept(until time.Time) {
	if copies, _ := e.cfg.Store.Usage(); copies > 0 {
		e.put(e.note(checkedKey(), until))
	}
}
