package engine

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

const (
	// maxAhead bounds the slices that are got ahead of the caller, and so a body's memory.
	maxAhead = 3
	// aheadWait is how long one of those waits for another peer's fetch. Nobody needs it yet.
	aheadWait = 2 * time.Minute
	// aheadTries is how often one of those turns to holders that are late.
	aheadTries = 5
	// smallRange is the most that a caller would rather get alone than wait for the bytes before it in a slice.
	smallRange = policy.SliceSize / 4
)

var errNoSlice = errors.New("the slice is not to be had")

// fromSlices gives an answer its body. It returns only once the first slice has begun, as until
// then the origin can still take over unnoticed.
func (e *Engine) fromSlices(ctx context.Context, r request, answer Answer) (Answer, error) {
	job := answer.slices
	if r.ManyRanges() && answer.Response.Status == 200 { // The whole file is far more than is wanted.
		return r.pass(policy.NotFound), nil
	}
	body := &sliceReader{engine: e, request: r, file: job.file, at: job.from, to: job.to, window: maxAhead}
	body.next = body.sliceEnd(job.from)
	body.ctx, body.cancel = e.untilClosed(ctx)
	if job.opened != nil {
		body.opened, body.verdictDeadline = job.opened, job.deadline
		context.AfterFunc(body.ctx, job.opened.close)
	}

	canFinish := make(chan bool, 1)
	go func() { canFinish <- body.canFinish(job, answer.Stale > 0) }()

	first := body.requestFor(job.from)
	first.start, first.deadline = r.start, job.deadline
	first.opened = job.opened
	var got slice
	if job.to-job.from <= smallRange && job.from%policy.SliceSize > 0 {
		got = e.getSliceSoon(body.ctx, first)
	} else {
		got = e.getSlice(body.ctx, first, e.get)
	}
	if got.err != nil {
		body.cancel()
		return r.pass(policy.HoldersFailed), ctx.Err()
	}
	if !<-canFinish {
		_ = got.body.Close()
		body.cancel()
		return r.pass(policy.HoldersFailed), ctx.Err()
	}

	body.begin(got)
	answer.Response.Body = body
	if job.opened == nil && got.outcome.Source != policy.FromLocal {
		answer.Source, answer.Reason = got.outcome.Source, got.outcome.Reason
	}
	answer.Sliced, answer.slices = true, nil
	return answer, nil
}

// A slice is the wanted bytes of one, or the reason why there are none.
type slice struct {
	body    io.ReadCloser
	outcome policy.Outcome
	err     error
}

// getSlice has a request for a slice answered, and skips to the first byte that is wanted.
func (e *Engine) getSlice(ctx context.Context, r sliceRequest, get func(context.Context, request) (Answer, error)) slice {
	answer, err := get(ctx, r.request)
	if r.opened != nil { // If this slice has come from elsewhere, the next ones can too.
		r.opened.giveUp(r.Start())
	}
	if err != nil {
		return slice{err: err}
	}
	if answer.Passed() {
		return slice{err: errNoSlice}
	}
	resp := answer.Response
	switch resp.Status {
	case 206: // A copy gives just what is wanted, and the origin all of the slice.
	case 200:
		_, err = io.CopyN(io.Discard, resp.Body, r.from%policy.SliceSize)
	default:
		err = errNoSlice
	}
	if err != nil {
		_ = resp.Body.Close()
		return slice{err: err}
	}
	return slice{body: resp.Body, outcome: answer.Outcome}
}

// getSliceSoon is getSlice, but gives up after waitMs. The slice is then still got, for later callers.
func (e *Engine) getSliceSoon(ctx context.Context, r sliceRequest) slice {
	getCtx, cancel := e.untilClosed(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, cancel)
	done := make(chan slice, 1)
	go func() { done <- e.getSlice(getCtx, r, e.get) }()
	select {
	case got := <-done:
		return got
	case <-time.After(r.site.Wait):
	}

	detach()
	giveUp := time.AfterFunc(aheadWait, cancel)
	go func() {
		if got := <-done; got.err == nil {
			_ = got.body.Close()
		}
		giveUp.Stop()
		cancel()
	}()
	return slice{err: errLate}
}

// A sliceRequest is for the slice that has a file's byte at from.
type sliceRequest struct {
	request
	from int64
}

// A sliceReader is a caller's body, read from one slice after another. Only Close may be called concurrently.
type sliceReader struct {
	engine  *Engine
	request request // the caller's
	file    policy.File
	ctx     context.Context
	cancel  context.CancelFunc
	// opened is set if the origin has begun to send the whole file. The slices after the first wait
	// until verdictDeadline to hear whether they are to be cut from it.
	opened          *openFile
	verdictDeadline time.Time

	at, to int64 // the bytes that the caller has yet to read
	// current has the bytes from at to currentEnd. It is nil between two slices.
	current    io.ReadCloser
	currentEnd int64
	fromOrigin bool

	// ahead has the slices after that, up to the byte at next.
	ahead []*pendingSlice
	next  int64
	// finished counts the slices that the caller has read. No more than those are got ahead, nor than
	// window, as a caller who asks for all the rest of a file may want only a little.
	finished, window int

	// blocked is how long the caller has waited for the current slice so far, and lastBlocked for the one before.
	blocked, lastBlocked time.Duration
	// restAt is where the origin was last asked directly, plus one.
	restAt int64
}

type pendingSlice struct {
	done   chan slice
	cancel context.CancelFunc
	// needed is set once the caller waits for it.
	needed atomic.Bool
}

func (s *sliceReader) Close() error {
	s.cancel()
	return nil
}

func (s *sliceReader) Read(p []byte) (int, error) {
	began := time.Now()
	defer func() { s.blocked += time.Since(began) }()
	for s.at < s.to {
		if s.current == nil {
			if err := s.advance(); err != nil {
				return 0, err
			}
		}
		n, err := s.current.Read(p[:min(int64(len(p)), s.currentEnd-s.at)])
		s.at += int64(n)
		if s.fromOrigin {
			s.engine.cfg.Count(policy.FromOrigin, int64(n))
		}
		if s.at == s.currentEnd || err != nil {
			_ = s.current.Close()
			s.current = nil
		}
		if n > 0 || len(p) == 0 {
			return n, nil
		}
	}
	return 0, io.EOF
}

// advance finds the body that has the byte at s.at.
func (s *sliceReader) advance() error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	if brokeOff := s.at < s.currentEnd; brokeOff {
		return s.askOrigin()
	}
	s.finished++
	s.lastBlocked, s.blocked = s.blocked, 0
	s.readAhead(1)

	got := s.await()
	if got.err != nil {
		s.currentEnd = s.sliceEnd(s.at)
		return s.askOrigin()
	}
	s.begin(got)
	return nil
}

// begin makes a slice the current one.
func (s *sliceReader) begin(got slice) {
	s.current, s.currentEnd = got.body, s.sliceEnd(s.at)
	s.fromOrigin = got.outcome.Source == policy.FromOrigin
	s.readAhead(min(s.finished+1, s.window))
}

func (s *sliceReader) sliceEnd(at int64) int64 {
	return min(at-at%policy.SliceSize+policy.SliceSize, s.to)
}

func (s *sliceReader) requestFor(from int64) sliceRequest {
	return sliceRequest{request: newRequest(s.request.site, s.request.Slice(s.file.Validator, from, s.to)), from: from}
}

// readAhead sees to it that so many slices are on their way, if the body has them.
func (s *sliceReader) readAhead(count int) {
	for len(s.ahead) < count && s.next < s.to {
		from := s.next
		s.next = s.sliceEnd(from)
		ctx, cancel := context.WithCancel(s.ctx)
		pending := &pendingSlice{done: make(chan slice, 1), cancel: cancel}
		s.ahead = append(s.ahead, pending)
		s.engine.tasks.Go(func(context.Context) {
			got := s.getAhead(ctx, from, pending)
			if got.err == nil {
				got.body = onClose(got.body, cancel)
			}
			pending.done <- got
		})
	}
}

// getAhead gets the slice at an offset before the caller needs it. Until then, holders that are
// late are tried again: after a stall, every reader would otherwise fetch all that it was reading ahead.
func (s *sliceReader) getAhead(ctx context.Context, from int64, pending *pendingSlice) slice {
	if s.opened != nil {
		s.opened.awaitVerdict(ctx, s.verdictDeadline)
	}
	for tries := 1; ; tries++ {
		r := s.requestFor(from)
		r.leaseWait = aheadWait
		r.canRetry = func() bool { return tries < aheadTries && !pending.needed.Load() }
		if s.opened != nil && s.opened.has(from) {
			r.opened = s.opened
		}
		got := s.engine.getSlice(ctx, r, s.engine.get)
		if !errors.Is(got.err, errLate) {
			return got
		}
	}
}

// await returns the next slice. It waits for another peer's fetch no longer than any request does,
// and as long again as the last slice took: the origin would be no quicker with this one.
func (s *sliceReader) await() slice {
	pending := s.ahead[0]
	s.ahead = s.ahead[1:]
	pending.needed.Store(true)
	r := s.requestFor(s.at)
	got, _, err := receive(s.ctx, pending.done, r.leaseDeadline().Add(min(s.lastBlocked, aheadWait)))
	if err == nil && got.err == nil {
		return got
	}
	pending.cancel()
	if !errors.Is(err, errLate) {
		return slice{err: errNoSlice}
	}
	return s.engine.getSlice(s.ctx, r, s.engine.fetchAlone)
}

// fetchAlone is the last step of get, for a request that has waited long enough.
func (e *Engine) fetchAlone(ctx context.Context, r request) (Answer, error) {
	return e.fromOrigin(ctx, r, fetchJob{
		reason:  policy.LeaseTimeout,
		flight:  e.callers.solo(),
		lease:   noLease{},
		witness: e.newWitnessCall(r.Query),
	})
}

func (s *sliceReader) dropAhead(next int64) {
	for _, pending := range s.ahead {
		pending.cancel()
	}
	s.ahead, s.next = nil, next
}
