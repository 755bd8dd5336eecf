package engine

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/errs"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// resume asks the origin for the rest of the body.
func (d *download) resume() error {
	d.stopRuns()
	fetch, start := d.query.Resume(int64(d.next) * chunk.Size)
	resp, err := d.cfg.Origin.Fetch(d.ctx, fetch)
	if err != nil {
		return errs.Wrap("crowdcache: the holders left mid-body, and the origin failed", err)
	}
	context.AfterFunc(d.ctx, func() { _ = resp.Body.Close() })
	isRest := resp.Status == 206 && strings.HasPrefix(resp.Header.Get("content-range"), "bytes "+strconv.FormatInt(start, 10)+"-")
	if !isRest && d.query.ForSlice() { // Its reader knows what to do next.
		return errNotPart
	}
	if !isRest {
		if _, err := io.CopyN(io.Discard, resp.Body, start); err != nil {
			return d.originDiffers(err)
		}
	}
	d.resumed, d.origin = true, resp.Body
	return nil
}

// pullOrigin checks the origin's bytes like a holder's, so that a body which has
// changed there is never spliced onto the start of the old one.
func (d *download) pullOrigin() (Piece, error) {
	data := make([]byte, d.fmd.Body.Len(d.next))
	_, err := io.ReadFull(d.origin, data)
	if err == nil {
		err = d.fmd.Body.Verify(d.next, data)
	}
	if err != nil {
		return Piece{}, d.originDiffers(err)
	}
	d.keep(d.next, data)
	d.next++
	return Piece{Data: data, Source: policy.FromOrigin}, nil
}

// originDiffers returns the error of a download that the origin cannot finish.
func (d *download) originDiffers(err error) error {
	if d.ctx.Err() != nil {
		return d.ctx.Err()
	}
	// The caller's next try must not be led down the same way.
	d.cfg.Store.Delete(d.fmd.Key)
	d.hitForPass.Put(d.fmd.Key, policy.HoldersFailed, min(d.fmd.Expires.Sub(d.cfg.Now()), hitForPassTime))
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return errs.Wrap("crowdcache: the holders left mid-body, and the origin no longer gives that body", err)
}
