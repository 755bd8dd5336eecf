package engine

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// copies knows what the records in the store are good for, given the time, the writes that
// this peer has seen (invalidate.go) and the purges (purge.go). It is safe for concurrent use.
type copies struct {
	*env
	trust *trust
	quota *sliceQuota

	// changes has notes of the URLs that were written to.
	changes *lru.Table[digest.Key, store.Record]
	// caughtUp is done once the copies from an earlier run may be used.
	caughtUp     context.Context
	markCaughtUp context.CancelFunc
}

func newCopies(env *env, trust *trust) *copies {
	c := &copies{env: env, trust: trust, quota: newSliceQuota(env.cfg.Store), changes: lru.New[digest.Key, store.Record](tableSize)}
	c.caughtUp, c.markCaughtUp = context.WithTimeout(env.tasks.Context(), env.site().Wait)
	if len(env.site().Keys) == 0 { // Nobody can have purged.
		c.markCaughtUp()
	}
	return c
}

// A lookup is what the store has for a request.
type lookup struct {
	// slot is where this caller's copy belongs: the key, or if isVariant is set, one of its variants.
	slot      digest.Key
	isVariant bool
	// changed is when the URL was last invalidated.
	changed time.Time

	// use is what record is good for. With no record it is [policy.Validate].
	use    policy.Use
	record store.Record
	// reason says why use is not [policy.Serve], if there is more to say than that there is no copy.
	reason policy.Reason
	stale  staleCopy
}

// A staleCopy is a whole copy that the origin could confirm.
type staleCopy struct {
	exists bool
	record store.Record
	// ifError is set if stale-if-error lets it answer should the origin fail.
	ifError bool
}

// lookUp finds this peer's copy for a request.
func (c *copies) lookUp(r request) lookup {
	found := lookup{slot: r.Key, changed: c.changed(r.Query), use: policy.Validate}
	if r.Reloads() {
		found.reason = policy.Reload
	}
	rec, ok := c.latest(r.Key, r.Forms)
	if ok && len(rec.Varies) > 0 {
		found.slot, found.isVariant, found.reason = r.Variant(rec.Varies), true, policy.Vary
		rec, ok = c.cfg.Store.Get(found.slot)
	}
	if !ok && found.reason == "" && !found.changed.IsZero() {
		found.reason = policy.Invalidated
	}
	if !ok || !c.trust.usable(r.Query, rec) {
		return found
	}

	c.awaitPurges(rec, r.deadline)
	use, reason := c.use(r.Query, rec, found.changed)
	found.use, found.record = use, rec
	if use == policy.Serve {
		return found
	}
	found.reason = reason
	// A purged copy is not even validated: the site may have purged it for a wrong ETag.
	if reason != policy.Purged && c.trust.vouched(r.Query, rec) && c.cfg.Store.Has(rec.FMD.Body.IDs...) {
		ifError := reason != policy.Invalidated && r.StaleIfError(rec.FMD, c.now(rec))
		found.stale = staleCopy{exists: true, record: rec, ifError: ifError}
	}
	return found
}

// latest returns the record for a key, in whichever of some forms was stored last.
func (c *copies) latest(key digest.Key, forms policy.Forms) (latest store.Record, found bool) {
	for _, formKey := range forms.Keys(key) {
		rec, ok := c.cfg.Store.Get(formKey)
		if ok && forms.Accept(key, rec.FMD) && (!found || c.asked(rec).After(c.asked(latest))) {
			latest, found = rec, true
		}
	}
	return latest, found
}

// use returns what a record is good for, and the reason if that is not everything. The
// query's URL last changed at the given time.
func (c *copies) use(q *policy.Query, rec store.Record, changed time.Time) (policy.Use, policy.Reason) {
	now := c.now(rec)
	switch {
	case c.purged(rec):
		return policy.Validate, policy.Purged
	case !c.asked(rec).After(changed) && !q.ForSlice(): // A slice of a changed file has another key.
		return policy.Validate, policy.Invalidated
	case rec.FMD.Fresh(now):
		return q.Use(rec.FMD, now), policy.Reload
	case c.trust.vouched(q, rec):
		return q.Use(rec.FMD, now), policy.Expired
	}
	return policy.Validate, policy.Expired
}

// fresh reports whether a record is fresh by its own time and by other peers', and not purged.
func (c *copies) fresh(rec store.Record) bool {
	return rec.FMD.Fresh(c.cfg.Now()) && rec.FMD.Fresh(c.now(rec)) && !c.purged(rec)
}

// offer returns the FMD of a key's object, if this peer has all of it and may give it out as fresh.
func (c *copies) offer(key digest.Key) (*fmd.FMD, bool) {
	rec, ok := c.cfg.Store.Get(key)
	if !ok || !c.offeredFresh(rec) {
		return nil, false
	}
	return rec.FMD, true
}

// offered reports whether other peers may have a record's chunks. If it has expired, they want
// them only while its origin fails.
func (c *copies) offered(rec store.Record) bool {
	if rec.Serves <= 0 || !c.cfg.Uploads() {
		return false
	}
	grace := c.site().MostStale()
	lasts := policy.Outlasts(rec.FMD, c.cfg.Now(), grace) && policy.Outlasts(rec.FMD, c.now(rec), grace)
	return lasts && !c.purged(rec) && !c.unchecked(rec) && c.trust.mayOffer(rec.FMD)
}

func (c *copies) offeredWhole(rec store.Record) bool {
	return c.offered(rec) && c.cfg.Store.Has(rec.FMD.Body.IDs...)
}

func (c *copies) offeredFresh(rec store.Record) bool { return c.offeredWhole(rec) && c.fresh(rec) }

// noteHit notes that a caller has used a copy. A replica is then a copy like any other.
func (c *copies) noteHit(rec store.Record) {
	c.cfg.Store.Used(rec.FMD.Key)
	if rec.Replica {
		c.cfg.Store.MarkReplica(rec.FMD.Key, false)
	}
}

// newRecord returns a record for an FMD that is stored now.
func (c *copies) newRecord(f *fmd.FMD) store.Record {
	return store.Record{FMD: f, Stored: time.Now(), StoredAt: c.cfg.Now().Round(0)}
}

// newNote returns a record that has no body, and is never fresh.
func (c *copies) newNote(key digest.Key, at time.Time) store.Record {
	rec := c.newRecord(&fmd.FMD{
		Key:     key,
		Status:  204,
		Made:    at.Add(-2 * time.Millisecond),
		Expires: at.Add(-time.Millisecond),
	})
	rec.Note, rec.Asked = true, at.UnixMicro()
	return rec
}

// put stores a record, and reports whether it could.
func (c *copies) put(rec store.Record) bool {
	err := c.cfg.Store.Update(rec.FMD.Key, func(old *store.Record) bool {
		*old = rec
		return true
	})
	if err != nil {
		c.cfg.Warn(err)
		return false
	}
	c.quota.charge(rec.FMD)
	return true
}

// adopt records a valid FMD from another peer, to be offered the given number of
// times. It reports whether the key's record now describes that FMD's body.
func (c *copies) adopt(f *fmd.FMD, serves int) bool {
	var sameBody bool
	err := c.cfg.Store.Update(f.Key, func(rec *store.Record) bool {
		isNew := rec.FMD == nil
		replace := isNew || c.supersedes(f, *rec)
		if replace {
			*rec = c.newRecord(f)
			rec.Serves = serves
		}
		sameBody = policy.SameBody(rec.FMD, f)
		return replace
	})
	if err != nil {
		c.cfg.Warn(err)
		return false
	}
	c.quota.charge(f)
	return sameBody
}

// supersedes reports whether a valid FMD from another peer replaces a record.
func (c *copies) supersedes(f *fmd.FMD, old store.Record) bool {
	if c.fresh(old) {
		return c.trust.outranks(f, old)
	}
	hearsay := !old.Own && !old.FMD.Signed()
	return hearsay || !c.outdates(old, f)
}

// outdates reports whether a record, fresh or not, is of a later response than f's, and
// of another one.
func (c *copies) outdates(known store.Record, f *fmd.FMD) bool {
	made := known.FMD.Made.Add(-c.setBack(known))
	later := made.After(f.Made) && made.Before(c.cfg.Now().Add(fmd.MaxSkew))
	return later && (known.FMD.Status != f.Status || !policy.SameBody(known.FMD, f))
}

// setBack returns how far the clock has been set back since a record was stored.
func (c *copies) setBack(rec store.Record) time.Duration {
	if rec.Stored.IsZero() {
		return 0
	}
	if jump := time.Since(rec.Stored) - c.cfg.Now().Sub(rec.StoredAt); jump > time.Second {
		return jump
	}
	return 0
}

// now returns the time by which a record is judged. It never runs backward, or a
// clock that is set back would bring stale copies to life.
func (c *copies) now(rec store.Record) time.Time { return c.cfg.Now().Add(c.setBack(rec)) }

// asked returns when a record was the origin's latest word, by today's clock.
func (c *copies) asked(rec store.Record) time.Time {
	if rec.Asked == 0 { // Another peer asked, some time before the answer was made.
		return rec.FMD.Made.Add(-c.site().LeaseWait - c.setBack(rec))
	}
	return time.UnixMicro(rec.Asked).Add(-c.setBack(rec))
}
