package engine

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// A publication takes one response from the origin into the store, and from there to the swarm.
type publication struct {
	*env
	trust     *trust
	copies    *copies
	publisher *publisher

	request request
	flight  *flight
	lease   lease
	witness *witnessCall

	asked    time.Time
	header   policy.Header
	draft    *fmd.FMD // lacks the body
	spool    *spool   // has the body
	replaces staleCopy

	// If isSigned is set, signed is the draft with the signature that the origin sent, unverified.
	isSigned bool
	signed   *fmd.FMD
}

// run stores a shareable response, and has it published under the best word that is to be had:
// the origin's signature or this peer's, else a witness's, else none.
func (p *publication) run(ctx context.Context) {
	// The witness's fetch runs beside this one, unless it looks to be needless.
	looksSigned := p.isSigned && p.trust.signerIsSite(p.signed)
	if !looksSigned || !p.cfg.Uploads() {
		p.witness.start()
	}

	start := time.Now()
	body, err := p.fill()
	stored := err == nil
	broken := err != nil && !errors.Is(err, errNotKept)
	if broken || p.cfg.Purges.Overtook(p.draft, p.asked) {
		// The next in line fetches again. To pass the lease would send them all at once.
		p.lease.release()
		p.spool.release()
		p.flight.fail()
		return
	}
	finish := sync.OnceFunc(func() {
		p.spool.release()
		p.flight.finish()
	})
	defer finish()

	var own ownCopy
	if stored {
		own = p.keepOwn(body)
	}
	if own.settled {
		finish()
	}
	if own.publishable && own.fmd.Signed() {
		p.publish(ctx, own.fmd)
		return
	}

	witnessed, ok := p.awaitWitness(time.Since(start))
	switch {
	case ok:
		// The witness has published. If it got the same bytes, this peer holds them too.
		holds := false
		if stored && policy.SameBody(witnessed, own.fmd) && p.trust.agrees(witnessed, p.draft) {
			holds = p.keep(witnessed, true)
		}
		finish()
		p.lease.release()
		if holds {
			p.publisher.announce(ctx, witnessed.Key, p.request.Route.Reshare)
		}
	case own.publishable:
		p.publish(ctx, own.fmd)
	default:
		p.lease.pass()
	}
}

// fill stores the body. One of no stated length may be endless, so its lease is kept
// no longer than anybody waits for it.
func (p *publication) fill() (chunk.List, error) {
	if p.spool.length < 0 {
		timeout := time.AfterFunc(p.request.site.LeaseWait, p.lease.pass)
		defer timeout.Stop()
	}
	return p.spool.fill()
}

// An ownCopy is what became of a response without a witness's help.
type ownCopy struct {
	fmd *fmd.FMD
	// settled is set if this peer's other callers have nothing more to wait for.
	settled bool
	// publishable is set if it is in the store, and other peers could use it.
	publishable bool
}

// keepOwn stores the response, if this peer may without a witness.
func (p *publication) keepOwn(body chunk.List) ownCopy {
	f := p.describe(body)
	keep, offer := p.trust.ownFetch(p.request.Query, f)
	if !keep {
		return ownCopy{fmd: f}
	}
	kept := p.keep(f, offer)
	return ownCopy{fmd: f, settled: true, publishable: kept && offer && p.cfg.Uploads()}
}

// describe completes the FMD, with the origin's signature or this peer's if
// either is to be had.
func (p *publication) describe(body chunk.List) *fmd.FMD {
	if p.isSigned {
		p.signed.Body = body
		if p.trust.valid(p.signed) {
			return p.signed
		}
		p.cfg.Warn(errors.New("the origin's signature on " + p.request.Route.Match + " does not hold: " +
			"its key is not in the site file, its clock is wrong, a proxy changed the response, " +
			"or a cache on the way still has what was purged"))
	}
	f := *p.draft // Followers are reading the draft.
	f.Body = body
	if p.trust.signs() {
		_ = f.Sign(p.cfg.Key) // Describe has shown that it encodes.
	}
	return &f
}

// awaitWitness returns a witness's FMD, if one is needed and to be had. This peer's own
// fetch took so long.
func (p *publication) awaitWitness(took time.Duration) (*fmd.FMD, bool) {
	p.witness.start()
	select {
	case <-p.witness.done:
	case <-time.After(max(p.site().LeaseWait, took)):
		// The witness is far behind, and newcomers would only wait in vain.
		p.lease.pass()
		<-p.witness.done
	}
	return p.witness.fmd, p.witness.ok
}

func (p *publication) record(f *fmd.FMD) store.Record {
	rec := p.copies.newRecord(f)
	rec.Asked = p.asked.UnixMicro()
	if p.trust.trustsOwnFetches() {
		rec.Own, rec.Header = true, p.header
	}
	return rec
}

// keep stores the copy, and reports whether it could.
func (p *publication) keep(f *fmd.FMD, offered bool) bool {
	rec := p.record(f)
	if offered {
		rec.Serves = p.request.Route.Serves
	}
	if p.copies.overtaken(p.request.Query, f.Key, p.asked) {
		return false
	}
	return p.copies.put(rec)
}

// keepUnshared stores a copy that is for this peer's own callers.
func (p *publication) keepUnshared() {
	defer p.flight.finish()
	defer p.spool.release()
	body, err := p.spool.fill()
	if err != nil {
		return
	}
	p.draft.Body = body
	q := p.request.Query
	if varies := q.Varies(p.header); len(varies) > 0 {
		q.SetKey(p.draft, q.Variant(varies))
		note := p.copies.newNote(q.Key, p.asked)
		note.Varies = varies
		p.copies.put(note)
	}
	p.keep(p.draft, false)
}

// publish is the first publisher's work: the FMD goes to the waiters, and then to the swarm.
func (p *publication) publish(ctx context.Context, f *fmd.FMD) {
	route := p.request.Route
	l := p.publisher.listing(f, route.Reshare)
	p.lease.releaseWith(l)
	sameBody := p.replaces.exists && p.replaces.record.FMD.Body.Equal(f.Body)
	p.publisher.publish(ctx, route, l, sameBody)
}
