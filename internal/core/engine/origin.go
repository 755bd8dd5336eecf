package engine

import (
	"context"
	"errors"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

const (
	// hitForPassTime is how long a key whose response could not be shared skips the swarm.
	hitForPassTime = time.Minute
	// hitForPassErrorTime is the same after a server error. A site that stumbles in a
	// flash crowd needs its cache back as soon as it gives one good answer.
	hitForPassErrorTime = time.Second
)

// A fetchJob is what the earlier steps hand to a fetch from the origin.
type fetchJob struct {
	// reason is why the origin must be asked.
	reason policy.Reason
	local  localResult
	// The fetch ends these two, for the callers and the peers who wait for it.
	flight *flight
	lease  lease

	witness *witnessCall
	// fallback answers if the origin fails. retry is set if another peer has just found that it does.
	fallback fallback
	retry    bool
	// headerTimeout, unless zero, bounds the wait for the origin's header.
	headerTimeout time.Duration
}

// fromOrigin fetches the shared form of a request. The caller is answered as the
// body arrives; storing and publishing go on behind.
func (e *Engine) fromOrigin(ctx context.Context, r request, job fetchJob) (Answer, error) {
	if !r.Whole() { // The caller is not to wait for a body that it does not want.
		job.flight.finish()
		if !job.local.skipSwarm {
			e.prefetch(ctx, r.Query)
		}
		return r.pass(job.reason), nil
	}
	if job.fallback.possible {
		return e.fetchOrFallBack(ctx, r, job)
	}
	got, err := e.fetch(ctx, r, job)
	return e.answerFetch(ctx, r, job, got, err)
}

// answerFetch answers a caller with whatever has come of a fetch.
func (e *Engine) answerFetch(ctx context.Context, r request, job fetchJob, got fetched, err error) (Answer, error) {
	switch {
	case err == nil && got.sliced:
		return e.switchToSlices(ctx, r, job, got), nil
	case err == nil:
		return e.answerFetched(r, got, job.reason), nil
	case ctx.Err() != nil:
		return Pass(policy.Unreachable), ctx.Err()
	case !errors.Is(err, errNotPart) && job.fallback.isThere():
		read := job.fallback.read()
		if read.answered {
			return read.answer, nil
		}
		return Pass(missReason(miss{reason: job.reason}, read.miss)), nil
	case r.Reduced:
		return Pass(job.reason), nil // The origin may only have turned a stranger away.
	}
	return Pass(policy.Unreachable), err
}

// answerFetched gives a caller the shared response, unless it must have one of its own.
func (e *Engine) answerFetched(r request, got fetched, reason policy.Reason) Answer {
	switch {
	case got.revalidated:
		reason = policy.Revalidated
	case got.unshareable != "":
		reason = got.unshareable
	case got.tooLarge:
		reason = policy.TooLarge
	}
	resp := &Response{Status: got.response.Status, Header: policy.Unmarked(got.response.Header), Body: got.response.Body}
	switch {
	case r.Reduced && !got.kept && !got.sliced:
		// It may have been the stranger's version of a personal page.
		_ = resp.Body.Close()
		return Pass(got.unshareable)
	case r.Reduced && !r.Selects(resp.Header):
		_ = resp.Body.Close()
		return Pass(policy.Vary)
	case r.Confirms(resp.Status, resp.Header, e.cfg.Now()):
		_ = resp.Body.Close()
		resp = newResponse(policy.NotModified(resp.Header), noBody())
	}
	return Answer{Outcome: policy.Forwarded(reason), Response: resp}
}

// fetched is the origin's response, and what is to become of it.
type fetched struct {
	originReply
	asked       time.Time
	unshareable policy.Reason
	// If kept is set, the body is going into the store through spool.
	kept  bool
	spool *spool
	// tooLarge is set if it is known not to fit there after all.
	tooLarge bool
	// If sliced is set, it is the whole of a file that is to be shared in slices, and nothing has been done with it.
	sliced bool
	file   policy.File
}

// fetch sends r.Fetch, and sees to it that the job's flight and lease end. If the response can
// be kept it will be, whether or not its body is read. The exception is a file that is to be
// sliced, for which all that is left to the caller.
func (e *Engine) fetch(ctx context.Context, r request, job fetchJob) (fetched, error) {
	// Others wait for this body too, so it may outlive the caller's interest.
	fetchCtx, abort := e.untilClosed(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, abort)

	got := fetched{asked: e.cfg.Now()}
	err := ctx.Err()
	if err == nil {
		got.originReply, err = e.askOrigin(fetchCtx, r, job, abort)
	}
	if err != nil {
		detach()
		abort()
		e.abandon(ctx, r, job, err)
		return got, err
	}

	resp, received, body := got.response, got.response.Header, got.response.Body
	resp.Header = policy.EndToEnd(received)
	policy.Dated(resp.Header, e.cfg.Now())
	resp.Body = readCloser{Reader: body, Closer: closerFunc(func() {
		detach()
		_ = body.Close()
		abort()
	})}
	if r.Pinned(resp.Status) {
		resp.Body = readCloser{Reader: r.Pin.Check(body), Closer: resp.Body}
	}

	// A body that comes with the origin's signature is short enough to be shared under that.
	if !e.unsliced.Has(r.Key) && !received.Has(policy.SignatureHeader) {
		got.file, got.sliced = r.Sliceable(resp.Status, resp.Header, got.asked, e.cfg.Now())
	}
	if got.sliced {
		e.retireOldCopy(r, got)
		e.hitForPass.Delete(r.Key)
		return got, nil
	}

	draft, unshareable := r.Describe(resp.Status, resp.Header, got.asked, e.cfg.Now())
	got.unshareable = unshareable
	got.kept = draft != nil && (unshareable == "" || e.trust.trustsOwnFetches())
	e.retireOldCopy(r, got)
	e.noteShareability(r, job.lease, got)
	if !got.kept {
		job.flight.finish()
		return got, nil
	}

	detach()
	length := received.Length()
	got.tooLarge = length > e.cfg.Store.MaxLength() || length < 0 && e.tooLarge.Has(r.Key)
	got.spool = newSpool(e.env, resp.Body, spoolPlan{length: length, skip: got.tooLarge, isSlice: r.ForSlice()}, abort)
	got.spool.onTooLarge = func() { e.tooLarge.Put(r.Key, struct{}{}, hitForPassTime) }
	resp.Body = got.spool.leaderReader(ctx)
	e.storeBehind(r, job, got, draft, received)
	return got, nil
}

// abandon ends the flight and the lease of a fetch that got no response of any use.
func (e *Engine) abandon(ctx context.Context, r request, job fetchJob, err error) {
	switch {
	case errors.Is(err, errNotPart):
		e.hitForPass.Delete(r.Key)
		job.flight.finish()
		job.lease.pass()
	case ctx.Err() != nil:
		job.flight.fail()
		job.lease.release()
	case r.ForHead() || job.fallback.isThere():
		// The next callers will take their stale copy at once.
		e.hitForPass.Put(r.Key, policy.OriginError, hitForPassErrorTime)
		job.flight.fail()
		reportFailure(r, job.lease)
		job.lease.pass()
	default:
		job.flight.fail()
		reportFailure(r, job.lease)
		job.lease.release()
	}
}

// retireOldCopy sees to it that an earlier response does not answer once this one has. A
// server error says nothing against the earlier one.
func (e *Engine) retireOldCopy(r request, got fetched) {
	if isServerError(got.response.Status) {
		return
	}
	if r.TakesStale() && (got.unshareable != "" || got.response.Status != 200) {
		e.withdrawn.Put(r.Key, got.asked.Add(-time.Microsecond), forever)
	}
	if r.Reloads() && !got.revalidated && !r.ForHead() { // The swarm may still have what this replaces.
		e.copies.noteChange(r.Query, got.asked.Add(-time.Microsecond))
	}
	if !got.stale.exists {
		return
	}
	// Until the new copy takes its place, one that needs validating does no harm.
	old := got.stale.record
	answersOthers := r.Background().Use(old.FMD, e.copies.now(old)) != policy.Validate
	if !got.kept || answersOthers && !got.revalidated {
		e.cfg.Store.Delete(old.FMD.Key)
	}
}

// noteShareability tells later requests, and the peers who wait, if a response is not shared.
func (e *Engine) noteShareability(r request, l lease, got fetched) {
	if got.unshareable == "" {
		e.hitForPass.Delete(r.Key)
		return
	}
	if r.ForHead() {
		e.markUnsliced(r)
	}
	if r.Failure(got.response.Status) {
		reportFailure(r, l)
	}
	lifetime := hitForPassTime
	if isServerError(got.response.Status) {
		lifetime = hitForPassErrorTime
	}
	e.hitForPass.Put(r.Key, got.unshareable, lifetime)
	l.pass()
}

func isServerError(status int) bool { return status >= 500 || status == 429 }

// storeBehind starts to store a response in the background, and to publish it if it is
// shareable. received is the header as the origin sent it.
func (e *Engine) storeBehind(r request, job fetchJob, got fetched, draft *fmd.FMD, received policy.Header) {
	e.copies.postdate(draft, got.asked)
	job.flight.receive(got.spool)
	p := &publication{
		env:       e.env,
		trust:     e.trust,
		copies:    e.copies,
		publisher: e.publisher,
		request:   r,
		flight:    job.flight,
		lease:     job.lease,
		witness:   job.witness,
		asked:     got.asked,
		header:    policy.Stored(got.response.Header),
		draft:     draft,
		spool:     got.spool,
		replaces:  got.stale,
	}
	if r.opened != nil && r.opened.isOnlyWay() {
		p.witness = noWitnessCall()
	}
	if got.unshareable != "" {
		e.tasks.Go(func(context.Context) { p.keepUnshared() })
		return
	}
	p.signed, p.isSigned = policy.WithSignature(draft, received)
	if draft.Status == 200 && r.Pin == nil && e.trust.trustsOwnFetches() {
		job.flight.stream(p.record(draft))
	}
	e.tasks.Go(p.run)
}
