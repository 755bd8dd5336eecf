package engine

import (
	"context"
	"math"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// Sweep deletes the copies that are purged, and any made before a time. Until then
// they only take room.
func (e *Engine) Sweep(before time.Time) {
	e.cfg.Store.DeleteFunc(func(rec store.Record) bool {
		return !rec.Note && (rec.FMD.Made.Before(before) || e.copies.purged(rec))
	})
}

// CaughtUp says that the peer has heard of the purges that it missed, or that nobody is there
// to ask. The engine waits for that no longer than the site's wait.
func (e *Engine) CaughtUp() { e.copies.markCaughtUp() }

// Unswept returns the time from which purges matter to a peer that keeps no book of them, and
// relies on other nodes for what it does not have.
func (e *Engine) Unswept() time.Time {
	// A purge may take a while to reach the node that was asked, and clocks differ.
	const overlap = 5 * time.Minute
	since := e.cfg.Now()
	for _, rec := range e.cfg.Store.Recent(math.MaxInt, func(rec store.Record) bool { return !rec.Note }) {
		since = earlier(since, rec.FMD.Made)
	}
	if note, ok := e.cfg.Store.Get(sweptKey()); ok {
		swept := e.copies.asked(note)
		if swept.After(since) && swept.Before(e.cfg.Now()) {
			since = swept
		}
	}
	return since.Add(-overlap)
}

// Swept notes that the store has been swept of all the purges up to a time.
func (e *Engine) Swept(until time.Time) {
	if records, _ := e.cfg.Store.Usage(); records > 0 {
		e.copies.put(e.copies.newNote(sweptKey(), until))
	}
}

// sweptKey is that of the note which says up to when the store has been swept.
func sweptKey() digest.Key { return digest.Query{Method: "PURGES"}.Key("") }

// purged reports whether a purge voids a record.
func (c *copies) purged(rec store.Record) bool {
	if c.cfg.Purges.Covers(rec.FMD) {
		return true
	}
	fetchedHere := rec.Asked != 0
	return fetchedHere && c.cfg.Purges.Overtook(rec.FMD, time.UnixMicro(rec.Asked))
}

// postdate dates a new response after any purge that came before it was asked for. By a
// clock that is behind the signer's, or by its Age, it would be void from the start.
func (c *copies) postdate(draft *fmd.FMD, asked time.Time) {
	p, covered := c.cfg.Purges.Covering(draft)
	after := time.UnixMilli(p.At + 1)
	if covered && after.Before(draft.Expires) && !c.cfg.Purges.Overtook(draft, asked) {
		draft.Made = after
	}
}

// unchecked reports whether a record may have been purged while this peer was not running.
func (c *copies) unchecked(rec store.Record) bool {
	fromEarlierRun := rec.Stored.IsZero()
	if !fromEarlierRun {
		return false
	}
	select {
	case <-c.caughtUp.Done():
		return false
	default:
		return true
	}
}

// awaitPurges holds a request for such a record back until the peer has caught up.
func (c *copies) awaitPurges(rec store.Record, deadline time.Time) {
	if c.unchecked(rec) {
		ctx, cancel := context.WithDeadline(c.caughtUp, deadline)
		defer cancel()
		<-ctx.Done()
	}
}
