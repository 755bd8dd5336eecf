package engine

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
)

// This is where a sliceReader turns to the origin for bytes that no slice has brought.

const (
	// The pause between two tries doubles from firstPause to lastPause.
	firstPause, lastPause = 300 * time.Millisecond, 4 * time.Second
	// restTries is how often an origin is asked that gives another version. It may have several servers.
	restTries = 3
	// restPatience is how long an origin is asked that fails, or limits its rate.
	restPatience = 30 * time.Second
	// trustedHeadAge is the age up to which a head needs no check that its version is still there.
	trustedHeadAge = time.Second
)

var (
	errNoRest       = errors.New("crowdcache: the origin no longer gives the version of the file that this body began with")
	errRangeRefused = errors.New("crowdcache: the origin refuses to send the rest of the file")
)

// canFinish reports whether a long body is likely to reach its end. Once it has begun it can only be cut
// short, so if no peer has its last slice, the origin is asked for a byte of that.
func (s *sliceReader) canFinish(job *sliceJob, isStale bool) bool {
	e, r := s.engine, s.request
	isNew := job.opened != nil || e.cfg.Now().Sub(job.made) < trustedHeadAge
	if job.to-job.from <= policy.SliceSize || isNew && !r.OnlyIfCached() {
		return true
	}
	last := s.requestFor(job.to - 1).request
	if e.copies.lookUp(last).use == policy.Serve || e.findListing(s.ctx, last, search{want: wantFor(last.Query)}).found {
		return true
	}
	if r.OnlyIfCached() || isStale && r.Whole() {
		return false
	}

	ctx, cancel := context.WithDeadline(s.ctx, last.deadline)
	defer cancel()
	body, _, err := s.fetchRest(ctx, r.Rest(s.file, job.to-1, job.to), job.to-1)
	switch {
	case err == nil:
		_ = body.Close()
	case isFinal(err):
		e.dropVersion(last)
		return false
	}
	return true
}

// isFinal reports whether an error of fetchRest is the origin's answer, and not its failure to give one.
func isFinal(err error) bool { return errors.Is(err, errNoRest) || errors.Is(err, errRangeRefused) }

// askOrigin has the origin send the rest of the current slice, for this caller alone. If that is not
// the first trouble, it asks for all the rest, as the origin may limit a client's requests.
func (s *sliceReader) askOrigin() error {
	if stuck := s.restAt == s.at+1; stuck || s.request.OnlyIfCached() {
		return io.ErrUnexpectedEOF
	}
	end := s.currentEnd
	if s.restAt > 0 {
		end = s.to
	}
	s.restAt = s.at + 1
	// The origin may allow a client only one connection.
	s.window = 0
	s.dropAhead(s.currentEnd)
	if s.opened != nil {
		s.opened.close()
	}

	giveUp := time.Now().Add(restPatience)
	fetch := s.request.Rest(s.file, s.at, end)
	for tries, pause := 1, firstPause; ; tries, pause = tries+1, min(2*pause, lastPause) {
		err := s.tryOrigin(fetch)
		switch {
		case err == nil, isFinal(err) && tries >= restTries, time.Now().After(giveUp):
			return err
		case errors.Is(err, errRangeRefused):
			fetch = s.request.Fetch
		case !isFinal(err):
			fetch = s.request.Rest(s.file, s.at, s.to)
		}
		if !task.Sleep(s.ctx, pause) {
			return s.ctx.Err()
		}
	}
}

// tryOrigin makes the response to a fetch the current body.
func (s *sliceReader) tryOrigin(fetch policy.Fetch) error {
	body, span, err := s.fetchRest(s.ctx, fetch, s.at)
	if err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, body, s.at-span.From); err != nil {
		_ = body.Close()
		return err
	}

	// The origin may send less than was asked for. One that ignores ranges sends it all, and is not asked again.
	s.currentEnd = min(span.To, s.to)
	s.next = s.currentEnd
	s.current, s.fromOrigin = body, true
	return nil
}

// fetchRest returns the body of the response to a fetch, if that has the byte at an offset of this version of the file.
func (s *sliceReader) fetchRest(ctx context.Context, fetch policy.Fetch, at int64) (io.ReadCloser, policy.Span, error) {
	ctx, cancel := context.WithCancel(ctx)
	timeout := time.AfterFunc(s.request.backgroundTimeout(), cancel)
	resp, err := s.engine.cfg.Origin.Fetch(ctx, fetch)
	timeout.Stop()
	if err != nil {
		cancel()
		return nil, policy.Span{}, err
	}

	body := onClose(resp.Body, cancel)
	span, stated := policy.SpanOf(resp.Status, resp.Header)
	hasByte := stated && span.Length == s.file.Length && span.From <= at && at < span.To
	switch {
	case isServerError(resp.Status):
		err = errOrigin
	case resp.Status >= 400:
		err = errRangeRefused
	case !hasByte || !policy.IsVersion(s.file.Validator, resp.Status, resp.Header):
		err = errNoRest
	default:
		return body, span, nil
	}
	_ = body.Close()
	return nil, span, err
}
