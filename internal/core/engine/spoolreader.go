package engine

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

var errChanged = errors.New(
	"crowdcache: a fetch that this request shared broke off, and the origin no longer gives that body")

// A spoolReader is one caller's body, read from a spool. Only Close may be called
// concurrently.
//
// If the store cannot take the body, the leader reads on straight from the origin. A follower
// has a fetch of its own to fall back on, and so is not bound to the fate of the leader's.
type spoolReader struct {
	spool  *spool
	place  spoolPlace
	ctx    context.Context
	cancel context.CancelFunc

	// A follower has the fetch to fall back on, and the header that it was given.
	follower bool
	fallback policy.Fetch
	header   policy.Header

	at     int64
	unread []byte // from there on

	// Once direct is set the spool has run dry, and origin has the rest.
	direct bool
	origin io.Reader
}

// leaderReader returns the body for the caller whose fetch it is. It must be called once.
func (s *spool) leaderReader(ctx context.Context) *spoolReader { return s.newReader(ctx) }

// followerReader returns the body for another caller, unless it has ended or looks to be stuck.
func (s *spool) followerReader(ctx context.Context, fallback policy.Fetch, header policy.Header) (*spoolReader, bool) {
	if entered := s.enter(); !entered {
		return nil, false
	}
	r := s.newReader(ctx)
	r.follower, r.fallback, r.header = true, fallback, header
	return r, true
}

func (s *spool) newReader(ctx context.Context) *spoolReader {
	r := &spoolReader{spool: s}
	r.ctx, r.cancel = context.WithCancel(ctx)
	context.AfterFunc(r.ctx, func() { s.leave(&r.place) })
	return r
}

func (r *spoolReader) Close() error {
	r.cancel()
	return nil
}

func (r *spoolReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 && !r.direct {
		if err := r.advance(); err != nil {
			return 0, err
		}
	}
	if r.direct {
		return r.origin.Read(p)
	}
	n := copy(p, r.unread)
	r.at += int64(n)
	r.unread = r.unread[n:]
	return n, nil
}

// advance finds the next bytes, or waits for the spool to grow.
func (r *spoolReader) advance() error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	c := r.spool.content()
	inTail := r.at - int64(len(c.stored))*chunk.Size
	switch {
	case inTail < 0:
		large := r.spool.isSlice || max(r.spool.length, r.at) > wire.MaxHandover
		piece, err := r.spool.storedPiece(c.stored[r.at/chunk.Size], large)
		if err != nil {
			return errs.Wrap("crowdcache", err)
		}
		r.unread = piece.Data[r.at%chunk.Size:]
		return nil
	case inTail < int64(len(c.tail)):
		r.unread = c.tail[inTail:]
		return nil
	case c.end == nil:
		return r.awaitGrowth(c)
	case c.end == io.EOF: //nolint:errorlint // Readers return it bare.
		return io.EOF
	case r.follower:
		return r.fallBack()
	case errors.Is(c.end, errNotKept):
		r.readOn(r.spool.origin)
		return nil
	}
	return c.end
}

// awaitGrowth waits for more than c. A follower waits no longer than for a lease.
func (r *spoolReader) awaitGrowth(c spooled) error {
	var stuck <-chan time.Time
	if r.follower {
		stuck = time.After(time.Until(c.grown.Add(lessMargin(r.spool.site().LeaseWait))))
	}
	select {
	case <-c.grows:
	case <-r.ctx.Done():
	case <-stuck:
		return r.fallBack()
	}
	return nil
}

// fallBack goes on from a fetch of the follower's own, if that starts with what
// the follower has read.
func (r *spoolReader) fallBack() error {
	if r.spool.isSlice { // Its reader asks for just the rest.
		return errNoSlice
	}
	resp, err := r.spool.cfg.Origin.Fetch(r.ctx, r.fallback)
	if err != nil {
		return err
	}
	context.AfterFunc(r.ctx, func() { _ = resp.Body.Close() })
	old, fresh := sha256.New(), sha256.New()
	if _, err := io.CopyN(old, &spoolReader{spool: r.spool, ctx: r.ctx}, r.at); err != nil {
		return err
	}
	_, err = io.CopyN(fresh, resp.Body, r.at)
	sameStart := err == nil && bytes.Equal(old.Sum(nil), fresh.Sum(nil))
	sameHeader := policy.Alike(r.header, resp.Header, "etag", "last-modified", "content-type", "content-length")
	if resp.Status != 200 || !sameHeader || !sameStart {
		return errChanged
	}
	r.readOn(resp.Body)
	return nil
}

func (r *spoolReader) readOn(origin io.Reader) {
	r.direct, r.origin = true, origin
	r.spool.goDirect(&r.place)
}
