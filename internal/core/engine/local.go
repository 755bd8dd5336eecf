package engine

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

// A localResult is what this peer knows of a request by itself.
type localResult struct {
	result
	found lookup
	// skipSwarm is set if the swarm is known to be of no use.
	skipSwarm bool
}

// fromStore answers from what this peer knows: a copy, or that the key's response is
// not one to share. Otherwise it returns any stale copy that the origin could confirm.
func (e *Engine) fromStore(ctx context.Context, r request) localResult {
	found := e.lookUpSettled(r)
	local := localResult{
		result:    missed(found.reason),
		found:     found,
		skipSwarm: r.Reloads() || found.isVariant,
	}
	if found.use != policy.Validate {
		read := e.readCopy(ctx, r, found.record)
		if read.servesCopy() && found.use == policy.ServeAndRefresh {
			e.refresh(ctx, r.Background())
		}
		if read.answered {
			return localResult{result: read}
		}
		local.miss = local.miss.then(read.miss)
	}

	reason, unshareable := e.hitForPass.Get(r.Key)
	switch {
	case !unshareable || found.isVariant:
	case reason == policy.OriginError && found.stale.ifError:
		read := e.readCopy(ctx, r, found.stale.record)
		if read.answered {
			return localResult{result: read}
		}
		local.miss = local.miss.then(read.miss)
	case reason == policy.OriginError && r.TakesStale(): // Another peer may have a stale copy.
	case needsOwnRequest(r, found.stale):
		return localResult{result: answered(r.pass(reason))}
	default:
		// The shared fetch is as good as the caller's own, and will show if things have changed.
		local.skipSwarm = true
	}
	return local
}

// needsOwnRequest reports whether the shared fetch would serve a caller worse than its own
// request, given that nobody else will gain from it.
func needsOwnRequest(r request, stale staleCopy) bool {
	validatesOwnCopy := r.Conditional() && !stale.exists
	return r.Reduced || !r.Whole() || validatesOwnCopy
}

// lookUpSettled is lookUp, but it waits for a body that has all come and is being stored.
// The caller who fetched that has been answered by then, and may already be asking again.
func (e *Engine) lookUpSettled(r request) lookup {
	found := e.copies.lookUp(r)
	if found.use == policy.Serve {
		return found
	}
	f, ok := e.flightsOf(r).finishing(found.slot)
	if !ok {
		return found
	}
	select {
	case <-f.done:
	case <-time.After(r.site.HedgeDelay()):
	}
	again := e.copies.lookUp(r)
	again.reason = cmp.Or(again.reason, found.reason)
	return again
}

// readCopy answers with a copy in the store. It misses if the chunks that the caller wants
// are not all there, or prove damaged.
func (e *Engine) readCopy(ctx context.Context, r request, rec store.Record) result {
	f := rec.FMD
	if !r.Selects(f.Header) {
		return answered(r.pass(policy.Vary))
	}
	now := e.copies.now(rec)
	view := r.View(f, e.trust.header(r.Query, rec), now)
	outcome := policy.Outcome{Source: policy.FromLocal, Stale: max(now.Sub(f.Expires), 0)}
	if policy.IsHead(f) {
		e.copies.noteHit(rec)
		return answered(answerWith(r, f, view, outcome))
	}
	if !e.cfg.Store.Has(f.Body.IDs[view.From/chunk.Size : chunk.Count(view.To)]...) {
		return result{}
	}
	e.copies.noteHit(rec)

	vouched := e.trust.vouched(r.Query, rec)
	short := view.To-view.From <= headChunks*chunk.Size
	if short && vouched && r.Pin == nil {
		body, ok := e.readShort(f, view)
		if !ok {
			return result{}
		}
		return answered(Answer{Outcome: outcome, Response: copyResponse(f, view, body)})
	}

	d := e.downloader.fromStore(ctx, r.Query, f)
	if err := d.openView(r, view, vouched); err != nil {
		return missed(readFailure(err))
	}
	return answered(Answer{Outcome: outcome, Response: copyResponse(f, view, d.body())})
}

func copyResponse(f *fmd.FMD, view policy.View, body io.ReadCloser) *Response {
	resp := newResponse(view, body)
	if view.From == 0 && view.To == f.Body.Length {
		resp.Digest = f.Body.Digest
	}
	return resp
}

// readShort takes a view of a stored body into memory all at once, and reports false if a
// chunk proves damaged. Most hits are these, and they need nothing of a download.
func (e *Engine) readShort(f *fmd.FMD, view policy.View) (*MemoryBody, bool) {
	body := &MemoryBody{Parts: make([][]byte, 0, chunk.Count(view.To-view.From)+1)}
	for at := view.From; at < view.To; at += chunk.Size - at%chunk.Size {
		i := int(at / chunk.Size)
		data, err := e.cfg.Store.Chunk(f.Body.IDs[i])
		if err != nil || len(data) != f.Body.Len(i) {
			return nil, false
		}
		data = data[at%chunk.Size:]
		body.Parts = append(body.Parts, data[:min(int64(len(data)), view.To-at)])
	}
	e.cfg.Count(policy.FromLocal, view.To-view.From)
	return body, true
}
