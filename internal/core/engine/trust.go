package engine

import (
	"crypto/sha256"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// trust decides whose word counts for a response. Chunk digests prove only that chunks match
// an FMD, and anyone can make an FMD, so a byte is released only on one of these grounds:
//
//   - this peer fetched it from the origin itself;
//   - one of the site's keys signed the FMD, at the origin or at a witness;
//   - the request pins the body's digest;
//   - the route has "trust": "members", and so takes any peer's word.
//
// No other file of the engine reads a route's trust mode. A new mode is a field of [site.Route]
// and a case in each of the functions here that read Members.
//
// It is safe for concurrent use.
type trust struct {
	*env
	// verified has the digests of the FMDs whose signatures held, signature and all.
	verified *lru.Table[digest.Key, struct{}]
}

func newTrust(env *env) *trust {
	return &trust{env: env, verified: lru.New[digest.Key, struct{}](tableSize)}
}

// What comes from other peers.

// Listable reports whether an FMD from another peer is valid, or would be but that it has expired and
// may yet stand in for an origin that fails. Every FMD passes here before it is stored or used.
func (e *Engine) Listable(f *fmd.FMD) bool { return e.trust.validWithin(f, e.site().MostStale()) }

// valid reports whether an FMD is fresh, not purged, and either unsigned or signed by the site.
func (t *trust) valid(f *fmd.FMD) bool { return t.validWithin(f, 0) }

func (t *trust) validWithin(f *fmd.FMD, grace time.Duration) bool {
	if f == nil || !policy.Outlasts(f, t.cfg.Now(), grace) || t.cfg.Purges.Covers(f) {
		return false
	}
	if !f.Signed() {
		return true
	}
	return t.signerIsSite(f) && t.signatureHolds(f)
}

// signerIsSite reports whether an FMD names one of the site's keys as its signer. It is asked
// at every use, as a key may have been retired since the signature was checked.
func (t *trust) signerIsSite(f *fmd.FMD) bool { return t.site().HasKey(f.Signer) }

// signatureHolds checks an FMD's signature, once: in a crowd the same one comes with every
// hand-over, and for every browser.
func (t *trust) signatureHolds(f *fmd.FMD) bool {
	encoded, err := f.MarshalBinary()
	if err != nil {
		return false
	}
	sum := sha256.Sum256(encoded)
	if t.verified.Has(sum) {
		return true
	}
	if f.Verify(t.site().Keys) != nil {
		return false
	}
	t.verified.Put(sum, struct{}{}, time.Hour)
	return true
}

// takesUnsigned reports whether an unsigned listing is any use on a route, with no pin.
func takesUnsigned(route *site.Route) bool { return route.Members }

// wantFor returns what a query asks of the directory.
func wantFor(q *policy.Query) wire.Want {
	want := wire.Want{Key: q.Key, Unsigned: takesUnsigned(q.Route) || q.Pinned(200), Route: q.Route.ID, Forms: q.Forms}
	if q.Route.Members && !q.Route.Reshare {
		want.Serves = q.Route.Serves
	}
	return want
}

// acceptsListing reports whether a listing from the directory may answer a request.
func (t *trust) acceptsListing(r request, l wire.Listing) bool {
	var grace time.Duration
	if r.takesStale {
		grace = r.Route.StaleIfError
	}
	if !l.Intact() || !r.Forms.Accept(r.Key, l.FMD) {
		return false
	}
	return t.validWithin(l.FMD, grace) && t.usable(r.Query, store.Record{FMD: l.FMD})
}

// acceptsHandover reports whether this peer keeps the chunks of an FMD for others. It has no
// URL to find the route by, so it goes by the whole site.
func (t *trust) acceptsHandover(f *fmd.FMD) bool {
	return t.valid(f) && (f.Signed() || t.site().TrustsMembers())
}

// standsAlone reports whether a valid FMD needs no pin to be believed. Nodes could not tell
// the chunks of one that does from a stranger's rubbish.
func standsAlone(route *site.Route, f *fmd.FMD) bool { return f.Signed() || route.Members }

// What a record with a valid FMD is good for.

// vouched reports whether somebody whom the route trusts stands behind a record.
func (t *trust) vouched(q *policy.Query, rec store.Record) bool {
	return rec.Own || q.Route.Members || t.signerIsSite(rec.FMD)
}

// usable reports whether a record may answer a query. If nobody vouches for it,
// it must go on to match the query's pin.
func (t *trust) usable(q *policy.Query, rec store.Record) bool {
	pinned := rec.FMD.Status == 200 && q.Pinned(200)
	return pinned || t.vouched(q, rec)
}

// needsPinCheck reports whether the whole body must match the query's pin before any of a
// response with this status is released.
func needsPinCheck(q *policy.Query, status int, vouched bool) bool {
	return !vouched || q.Pinned(status)
}

// header returns the fields that a record is good for.
func (t *trust) header(q *policy.Query, rec store.Record) policy.Header {
	switch {
	case rec.Own:
		return rec.Header
	case t.vouched(q, rec):
		return policy.Vouched(rec.FMD.Header)
	}
	return policy.Unvouched(rec.FMD.Header)
}

// mayOffer reports whether other peers could still take an FMD.
func (t *trust) mayOffer(f *fmd.FMD) bool { return !f.Signed() || t.signerIsSite(f) }

// mayRevalidate reports whether a 304 may renew a record. A witness must not come to sign what
// only a member has vouched for.
func (t *trust) mayRevalidate(rec store.Record) bool {
	return rec.Own || t.signerIsSite(rec.FMD) || !t.signs()
}

// outranks reports whether a valid FMD from another peer replaces a record that is still fresh.
func (t *trust) outranks(f *fmd.FMD, old store.Record) bool {
	newer := f.Made.After(old.FMD.Made)
	oldSigned := t.signerIsSite(old.FMD)
	switch {
	case f.Signed() && oldSigned:
		return newer
	case f.Signed() && old.Own: // Against this peer's own fetch a signature must still be news.
		return newer && !policy.SameBody(f, old.FMD)
	case f.Signed():
		return true
	}
	return newer && !oldSigned && !old.Own
}

// What this peer fetches itself.

// signs reports whether this peer has one of the site's keys.
func (t *trust) signs() bool { return len(t.cfg.Key) > 0 }

// believesFailures reports whether this peer takes another's word that an origin fails. Anyone
// can say so, and a peer that speaks for the site must not be kept on a stale copy by that.
func (t *trust) believesFailures() bool { return !t.signs() }

// trustsOwnFetches reports whether what this peer fetches may answer its other callers.
func (t *trust) trustsOwnFetches() bool { return !t.cfg.Guest }

// ownFetch reports whether this peer may keep a response that it fetched with no word from a
// witness, and whether it may then offer it to others.
func (t *trust) ownFetch(q *policy.Query, f *fmd.FMD) (keep, offer bool) {
	pinned := f.Status == 200 && q.Pinned(200)
	switch {
	case f.Signed() || pinned:
		return true, true
	case t.trustsOwnFetches():
		return true, q.Route.Members
	}
	return false, false
}

// Witnesses.

// needsWitness reports whether a witness could add anything to this peer's own fetch.
func (t *trust) needsWitness(q *policy.Query) bool {
	switch {
	case t.signs() && q.Whole():
		return false
	case q.Route.Members: // Only a guest needs one, and any node will do.
		return !t.trustsOwnFetches()
	}
	return len(t.site().Keys) > 0
}

// mayWitness reports whether this peer's word on a route is good enough for others.
func (t *trust) mayWitness(route *site.Route) bool { return t.signs() || route.Members }

// acceptsWitnessed reports whether the FMD that a witness returned holds for a query.
func (t *trust) acceptsWitnessed(q *policy.Query, f *fmd.FMD) bool {
	// A witness of an earlier release knows no parts, and fetches the whole file.
	isAsked := q.Forms.Accept(q.Key, f) || f.Key == q.Key || f.Key == q.WholeKey()
	return t.valid(f) && t.vouched(q, store.Record{FMD: f}) && isAsked
}

// agrees reports whether a witness's FMD can stand for this peer's own response with the same
// body. It may be from before a change that left the body as it was. A guest keeps none of its
// own header, and so has only the status to compare.
func (t *trust) agrees(witnessed, own *fmd.FMD) bool {
	if witnessed.Key != own.Key || witnessed.Status != own.Status {
		return false
	}
	if !t.trustsOwnFetches() {
		return true
	}
	outlives := witnessed.Expires.Sub(own.Expires) > t.site().LeaseWait+2*time.Second
	return policy.Alike(witnessed.Header, own.Header) && !outlives
}
