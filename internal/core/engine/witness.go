package engine

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Witness fetches a query for another peer, and signs and publishes the result.
// It goes by this peer's own site file, and takes nothing on the asker's word.
// Among members it needs no key. Its error is a [wire.Refusal].
//
// It asks admit before each fetch. It takes no lease, and keeps flights of its own: the asker
// has the lease, and this peer's callers may be waiting for the asker.
func (e *Engine) Witness(ctx context.Context, m *wire.Witness, admit func(url string) bool) (*fmd.FMD, error) {
	s := e.site()
	q, reason := policy.Match(s, m.Fetch.Request())
	if reason != "" {
		return nil, &wire.Refusal{Code: string(reason)}
	}
	if !e.trust.mayWitness(q.Route) {
		return nil, &wire.Refusal{Code: wire.Unsupported}
	}
	// Under a star the asker chooses the host, and so perhaps its address.
	q.Fetch.PublicOnly = !s.NamesHost(q.Fetch.URL)
	if q.Route.Referer {
		q.Fetch.Referer = s.Referer(q.Fetch.URL)
	}
	q.Take(m.Forms)
	if part, isPart := q.Part(); isPart {
		f, err := e.witness(ctx, newRequest(s, part), false, admit)
		if err == nil || part.ForSlice() || !e.unsliced.Has(q.Key) {
			return f, err
		}
	}
	return e.witness(ctx, newRequest(s, q.Background()), m.Instead, admit)
}

// witness returns the FMD for a request that this peer may witness. With onlyIfLikely set, it refuses
// unless the response is likely to be shareable.
func (e *Engine) witness(ctx context.Context, r request, onlyIfLikely bool, admit func(url string) bool) (*fmd.FMD, error) {
	began, wasUnsliced := e.cfg.Now(), e.unsliced.Has(r.Key)
	for fetches := 0; ; fetches++ {
		found := e.copies.lookUp(r)
		if f := found.record.FMD; found.use == policy.Serve && e.copies.offeredFresh(found.record) && standsAlone(r.Route, f) {
			// The asker is about to send its waiters to the directory.
			e.cfg.Directory.Announce(ctx, e.publisher.listing(f, r.Route.Reshare))
			return f, nil
		}
		if r.ForHead() && e.unsliced.Has(r.WholeKey()) {
			return nil, &wire.Refusal{Code: string(policy.Unsliced)}
		}
		if reason, ok := e.hitForPass.Get(r.Key); ok {
			return nil, &wire.Refusal{Code: string(reason)}
		}
		if e.tooLarge.Has(r.Key) {
			return nil, &wire.Refusal{Code: string(policy.TooLarge)}
		}
		if onlyIfLikely && fetches == 0 && !e.trackRecord.isGood(r.Route) {
			return nil, &wire.Refusal{Code: wire.Unknown}
		}
		changedMeanwhile := e.cfg.Purges.HeardSince(began) || !wasUnsliced && e.unsliced.Has(r.Key)
		if fetches > 1 || fetches == 1 && !changedMeanwhile {
			return nil, &wire.Refusal{Code: wire.Failed}
		}
		if admitted := e.fetchAsWitness(ctx, r, found, admit); !admitted {
			return nil, &wire.Refusal{Code: wire.Busy}
		}
	}
}

// fetchAsWitness returns when the store has r's response or never will. Those who ask
// for one key together share a fetch. It reports false if the fetch is not admitted.
func (e *Engine) fetchAsWitness(ctx context.Context, r request, found lookup, admit func(url string) bool) bool {
	f, leads := e.witnessing.join(r.Key, forever)
	if !leads {
		f.await(ctx)
		return true
	}
	if admitted := admit(r.Fetch.URL); !admitted {
		f.fail()
		return false
	}

	// No caller is there to give up on an origin that hangs, and until somebody
	// does, the key cannot be shared.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(r.backgroundTimeout(), cancel)
	defer watchdog.Stop()

	began := time.Now()
	job := fetchJob{local: localResult{found: found}, flight: f, lease: noLease{}, witness: e.newWitnessCall(r.Query)}
	if found.stale.ifError {
		job.fallback = e.newFallback(ctx, r, found)
	}
	got, err := e.fetch(ctx, r, job)
	if err == nil && got.sliced {
		_ = got.response.Body.Close()
		r = newRequest(r.site, r.Head())
		got, err = e.fetch(ctx, r, fetchJob{flight: f, lease: noLease{}, witness: e.newWitnessCall(r.Query)})
	}
	if err != nil {
		if !errors.Is(err, errNotPart) {
			e.cfg.Warn(errs.Wrap("witnessing "+r.Route.Match, err))
		}
		return true
	}
	defer got.response.Body.Close()
	if got.tooLarge {
		e.tooLarge.Put(r.Key, struct{}{}, hitForPassTime)
	} else if got.kept {
		got.spool.watch(ctx, func() { watchdog.Reset(r.backgroundTimeout()) })
	}
	f.await(ctx)
	e.explainRefusal(r, got)
	if r.ForSlice() || r.ForHead() { // A large file's reader may want little of it, and is no better off with a witness's copy.
		return true
	}
	if status := got.response.Status; status == 200 || got.unshareable != "" && !isServerError(status) {
		e.trackRecord.note(r.Route, got.unshareable == "" && time.Since(began) < r.site.Wait/2)
	}
	return true
}

// explainRefusal logs why a witness cannot share a response, if the site's owner may not expect that.
func (e *Engine) explainRefusal(r request, got fetched) {
	var problem string
	switch status := got.response.Status; {
	case got.unshareable == policy.TooLarge || e.tooLarge.Has(r.Key):
		problem = "a response is too large to keep; raise --store-size, or have the origin answer ranges and send an ETag"
	case got.unshareable == policy.Status && (status == 401 || status == 403 || status == 451):
		problem = "the origin turns this node away with " + strconv.Itoa(status) +
			`; have it admit this node's address, or list the headers that it needs in the route's "forward"`
	case got.unshareable == policy.WrongType:
		problem = "the origin answers with an HTML page; have it answer 404 for a file that is missing"
	default:
		return
	}
	e.cfg.Warn(errors.New("witnessing " + r.Route.Match + ": " + problem))
}
