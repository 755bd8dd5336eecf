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
)

var errChanged = errors.New("crowdcache: a fetch that this request shared broke off, and the origin no longer gives that body")

// A tap is one caller's body, read from a spool. Only Close may be called
// concurrently.
//
// If the store cannot take the body, the caller whose fetch it is reads on straight
// from the origin. A caller who only follows that fetch has one of its own to fall
// back on, and so is not bound to the fate of the other.
type tap struct {
	spool  *spool
	own    *policy.Fetch // set for a follower, like the header that it was given
	header policy.Header
	ctx    context.Context
	cancel context.CancelFunc

	at     int64
	unread []byte    // from there on
	rest   io.Reader // once the spool has run dry
}

// newTap returns a tap for a reader that has entered the spool.
func newTap(ctx context.Context, s *spool) *tap {
	t := &tap{spool: s}
	t.ctx, t.cancel = context.WithCancel(ctx)
	context.AfterFunc(t.ctx, s.leave)
	return t
}

func (t *tap) Close() error {
	t.cancel()
	return nil
}

func (t *tap) Read(p []byte) (int, error) {
	for len(t.unread) == 0 && t.rest == nil {
		if err := t.advance(); err != nil {
			return 0, err
		}
	}
	if t.rest != nil {
		return t.rest.Read(p)
	}
	n := copy(p, t.unread)
	t.at, t.unread = t.at+int64(n), t.unread[n:]
	return n, nil
}

// advance finds the next bytes, or waits for the spool to grow.
func (t *tap) advance() error {
	if err := t.ctx.Err(); err != nil {
		return err
	}
	e, c := t.spool.e, t.spool.content()
	var stuck <-chan time.Time
	switch inTail := t.at - int64(len(c.stored))*chunk.Size; {
	case inTail < 0:
		piece, err := e.stored(c.stored[t.at/chunk.Size], max(t.spool.length, t.at))
		if err != nil {
			return errs.Wrap("crowdcache", err)
		}
		t.unread = piece.Data[t.at%chunk.Size:]
		return nil
	case inTail < int64(len(c.tail)):
		t.unread = c.tail[inTail:]
		return nil
	case c.end == io.EOF: //nolint:errorlint // Readers return it bare.
		return io.EOF
	case c.end != nil && t.own != nil:
		return t.fetchOwn()
	case errors.Is(c.end, errNotKept):
		t.rest = t.spool.origin
		return nil
	case c.end != nil:
		return c.end
	case t.own != nil:
		stuck = time.After(time.Until(c.grown.Add(margin(e.Site().LeaseWait))))
	}
	select {
	case <-c.grows:
	case <-t.ctx.Done():
	case <-stuck:
		return t.fetchOwn()
	}
	return nil
}

// fetchOwn goes on from a fetch of the follower's own, if that starts with what
// the follower has read.
func (t *tap) fetchOwn() error {
	resp, err := t.spool.e.cfg.Origin.Fetch(t.ctx, *t.own)
	if err != nil {
		return err
	}
	context.AfterFunc(t.ctx, func() { _ = resp.Body.Close() })
	old, fresh := sha256.New(), sha256.New()
	if _, err := io.CopyN(old, &tap{spool: t.spool, ctx: t.ctx}, t.at); err != nil {
		return err
	}
	_, err = io.CopyN(fresh, resp.Body, t.at)
	alike := resp.Status == 200 && policy.Alike(t.header, resp.Header, "etag", "last-modified", "content-type", "content-length")
	if err != nil || !alike || !bytes.Equal(old.Sum(nil), fresh.Sum(nil)) {
		return errChanged
	}
	t.rest = resp.Body
	return nil
}
