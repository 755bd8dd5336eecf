package engine

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// unslicedTime is how long a peer remembers that a file is small, or cannot be had in ranges.
const unslicedTime = time.Minute

var errNotPart = errors.New("the origin did not send the range that was asked for")

// A sliceJob is the part of a large file that an answer's body is to have.
type sliceJob struct {
	file     policy.File
	from, to int64
	// made is when the origin gave the head.
	made time.Time
	// deadline is when the origin is asked for the first slice, whatever else is going on.
	deadline time.Time
	// opened is set if the origin has begun to send the whole file.
	opened *openFile
}

// answerWith returns the answer that gives a view of a head's file.
func answerWith(r request, head *fmd.FMD, view policy.View, outcome policy.Outcome) Answer {
	answer := Answer{Outcome: outcome, Response: newResponse(view, noBody())}
	if view.From < view.To {
		file, _ := policy.FileOf(head.Header)
		answer.slices = &sliceJob{file: file, from: view.From, to: view.To, made: head.Made, deadline: r.deadline}
	}
	return answer
}

// fromProbe gets a head, for a caller who wants a range or whose file was large when last seen. To
// ask the origin for the whole of such a file would start far more than is wanted.
func (e *Engine) fromProbe(ctx context.Context, r request, found lookup, s search) result {
	if !e.mayProbe(r, found) {
		return result{}
	}
	head := newRequest(r.site, r.Head())
	f, leads := e.flightsOf(r).join(head.Key, forever)
	if leads {
		e.inBackground(ctx, func(ctx context.Context) Answer { return e.probe(ctx, head, s, f) })
	}
	limited, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	f.await(limited)

	if reason, _ := e.hitForPass.Get(head.Key); reason == policy.OriginError {
		return e.newFallback(ctx, r, e.copies.lookUp(r)).read()
	}
	rec, stored := e.cfg.Store.Get(head.Key)
	if !stored {
		return result{}
	}
	use, _ := e.copies.use(r.Query, rec, found.changed)
	justFetched := rec.Own && !rec.Stored.Before(r.start) && e.copies.fresh(rec)
	if use != policy.Serve && !justFetched {
		return result{}
	}
	read := e.readCopy(ctx, r, rec)
	if justFetched && found.stale.exists && read.servesCopy() {
		read.answer.Outcome = policy.Forwarded(policy.Revalidated)
	}
	return read
}

func (e *Engine) mayProbe(r request, found lookup) bool {
	if r.Forms&policy.Sliced == 0 || r.Method != "GET" || r.OnlyIfCached() || found.isVariant {
		return false
	}
	switch known := found.record.FMD; {
	case known != nil && policy.IsHead(known):
		return true
	case r.Whole():
		return false
	case r.TakesStale() || found.stale.ifError: // Only a fetch of its own tells this peer that the origin fails.
		return true
	}
	return found.record.FMD == nil && !e.unsliced.Has(r.Key)
}

// probe gets a head into the store, and ends its flight. The search for the whole file has found
// no head either, and its arbiters also give out the head's lease.
func (e *Engine) probe(ctx context.Context, head request, whole search, f *flight) Answer {
	if reason, _ := e.hitForPass.Get(head.Key); reason == policy.OriginError {
		f.finish()
		return Pass(reason)
	}
	s := search{want: wantFor(head.Query), changed: whole.changed, arbiters: whole.arbiters}
	queue := e.acquireLease(ctx, head, s, noFallback)
	switch {
	case queue.answered:
		f.finish()
		return queue.answer
	case queue.failing && !queue.holds():
		e.hitForPass.Put(head.Key, policy.OriginError, hitForPassErrorTime)
		f.finish()
		return Pass(policy.OriginError)
	}
	return e.fetchBehind(ctx, head, fetchJob{flight: f, lease: queue.lease, witness: queue.witness})
}

// switchToSlices answers with a large file whose whole body the origin has begun to send. The job's
// flight and lease pass to the fetch of the head, which also shows whether the origin gives ranges.
func (e *Engine) switchToSlices(ctx context.Context, r request, job fetchJob, got fetched) Answer {
	opened := newOpenFile(got.response, got.file.Length)
	waited := e.cfg.Now().Sub(got.asked) // The caller would have waited as long for the origin.
	// Ranges are the better way only if they save a witness's second copy, and are no slower.
	prefersRanges := !e.trust.mayWitness(r.Route) && waited < r.site.HedgeDelay()

	head := newRequest(r.site, r.Head())
	e.inBackground(ctx, func(ctx context.Context) Answer {
		answer := e.fetchBehind(ctx, head, fetchJob{flight: job.flight, lease: job.lease, witness: e.newWitnessCall(head.Query)})
		if isHeadOf(got.file, answer) {
			opened.judge(rangesWork, prefersRanges)
		} else {
			opened.judge(rangesFail, false)
		}
		return answer
	})

	got.response.Body = closerBody(got.response.Body)
	answer := e.answerFetched(r, got, job.reason)
	if !answer.Passed() && answer.Response.Status == 200 {
		answer.slices = &sliceJob{file: got.file, to: got.file.Length, deadline: r.deadline.Add(waited), opened: opened}
	}
	return answer
}

func isHeadOf(file policy.File, answer Answer) bool {
	if answer.Passed() {
		return false
	}
	got, _ := policy.FileOf(answer.Response.Header)
	return got == file
}

// closerBody returns an empty body that closes another.
func closerBody(c io.Closer) io.ReadCloser { return readCloser{Reader: noBody(), Closer: c} }

// asPart makes the origin's response to the fetch of a head or a slice into that part. If it is
// something else, it notes what that says of the file.
func (e *Engine) asPart(r request, resp *Response) (*Response, error) {
	header, isPart := r.AsPart(resp.Status, resp.Header, e.cfg.Now())
	if isPart && r.ForSlice() {
		return &Response{Status: 200, Header: header, Body: resp.Body}, nil
	}
	if resp.Status == 206 { // A connection is reused only if its body has been read to the end.
		_, _ = io.CopyN(io.Discard, resp.Body, 2)
	}
	_ = resp.Body.Close()
	switch {
	case isPart:
		return &Response{Status: 200, Header: header, Body: noBody()}, nil
	case isServerError(resp.Status):
		return nil, errOrigin
	case r.ForHead():
		e.markUnsliced(r)
	case resp.Status == 200 && policy.IsVersion(r.Validator(), resp.Status, resp.Header):
		e.markUnsliced(r)
	default:
		e.dropVersion(r)
	}
	return nil, errNotPart
}

// markUnsliced has the file of which r is a part shared whole, if at all.
func (e *Engine) markUnsliced(r request) {
	e.unsliced.Put(r.WholeKey(), struct{}{}, unslicedTime)
	e.cfg.Store.Delete(policy.Sliced.Key(r.WholeKey()))
}

// dropVersion acts on finding that the origin no longer has the version of which r is a slice. If this
// peer's head is of that version, the next request must not be led down the same way.
func (e *Engine) dropVersion(r request) {
	key := policy.Sliced.Key(r.WholeKey())
	rec, stored := e.cfg.Store.Peek(key)
	if !stored {
		return
	}
	if file, _ := policy.FileOf(rec.FMD.Header); file.Validator == r.Validator() {
		e.cfg.Store.Delete(key)
		e.copies.noteChange(r.Query, e.cfg.Now())
	}
}
