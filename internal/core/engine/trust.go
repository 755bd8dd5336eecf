package engine

import (
	"crypto/sha256"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Sound reports whether an FMD from another peer is fresh, not purged, and either
// unsigned or signed by the site. Every FMD passes here before it is stored or used.
func (e *Engine) Sound(f *fmd.FMD) bool {
	return f != nil && f.Fresh(e.cfg.Now()) && !e.cfg.Purges.Covers(f) && (!f.Signed() || e.Site().HasKey(f.Signer) && e.verified(f))
}

// verified checks an FMD's signature, once: in a crowd the same one comes with every
// hand-over, and for every browser.
func (e *Engine) verified(f *fmd.FMD) bool {
	encoded, err := f.MarshalBinary()
	sum := sha256.Sum256(encoded)
	if err == nil && e.signatures.Has(sum) {
		return true
	}
	if err != nil || f.Verify(e.Site().Keys) != nil {
		return false
	}
	e.signatures.Put(sum, struct{}{}, time.Hour)
	return true
}

// fresh reports whether a record is fresh by its own time and by other peers', and not purged.
func (e *Engine) fresh(rec store.Record) bool {
	return rec.FMD.Fresh(e.cfg.Now()) && rec.FMD.Fresh(e.now(rec)) && !e.purged(rec)
}

// vouched reports whether somebody whom the route trusts stands behind a record
// with a sound FMD. The signer is looked up again, as its key may have been
// retired since the record was stored.
func (e *Engine) vouched(q *policy.Query, rec store.Record) bool {
	return rec.Own || q.Route.Members || e.Site().HasKey(rec.FMD.Signer)
}

// usable reports whether a record may answer a query. If nobody vouches for it,
// it must go on to match the query's pin.
func (e *Engine) usable(q *policy.Query, rec store.Record) bool {
	return e.vouched(q, rec) || rec.FMD.Status == 200 && q.Pinned(200)
}

// accepts reports whether a listing is worth reading.
func (e *Engine) accepts(r *request, l wire.Listing) bool {
	if e.cfg.Purges.Covers(l.FMD) {
		r.miss = policy.Purged
		return false
	}
	if !l.Intact() || l.FMD.Key != r.Key || !e.Sound(l.FMD) || !e.usable(r.Query, store.Record{FMD: l.FMD}) {
		r.miss = policy.Untrusted
		return false
	}
	if use, miss := e.use(r, store.Record{FMD: l.FMD}); use != policy.Serve {
		r.miss = miss
		return false
	}
	// A peer that has seen a newer body does not go back to an older one.
	known, ok := e.cfg.Store.Get(r.Key)
	if ok && e.vouched(r.Query, known) && e.outdates(known, l.FMD) {
		r.miss = policy.Expired
		return false
	}
	return true
}

// outdates reports whether a record, fresh or not, is of a later response than f's, and
// of another one.
func (e *Engine) outdates(known store.Record, f *fmd.FMD) bool {
	made := known.FMD.Made.Add(-e.setBack(known))
	return made.After(f.Made) && made.Before(e.cfg.Now().Add(fmd.MaxSkew)) && (known.FMD.Status != f.Status || !known.FMD.Body.Equal(f.Body))
}

// supersedes reports whether a sound FMD from another peer replaces a record.
func (e *Engine) supersedes(f *fmd.FMD, old store.Record) bool {
	if old.FMD == nil || !e.fresh(old) {
		return old.FMD == nil || !e.outdates(old, f) || !old.Own && !old.FMD.Signed()
	}
	if signed := e.Site().HasKey(old.FMD.Signer); f.Signed() != signed {
		// Against this peer's own fetch a signature must still be news.
		return f.Signed() && (!old.Own || f.Made.After(old.FMD.Made) && !f.Body.Equal(old.FMD.Body))
	}
	return f.Made.After(old.FMD.Made) && (f.Signed() || !old.Own)
}

// adopt records a sound FMD from another peer, to be offered the given number of
// times. It reports whether the key's record now describes that FMD's body.
func (e *Engine) adopt(f *fmd.FMD, serves int) (kept bool) {
	err := e.cfg.Store.Update(f.Key, func(rec *store.Record) (changed bool) {
		if changed = e.supersedes(f, *rec); changed {
			*rec = e.record(f)
			rec.Serves = serves
		}
		kept = rec.FMD.Body.Equal(f.Body)
		return changed
	})
	if err != nil {
		e.cfg.Warn(err)
	}
	return kept && err == nil
}
