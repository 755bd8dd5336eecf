package engine

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

var errOrigin = errors.New("the origin answered with an error")

// An originReply is the origin's response to a shared fetch.
type originReply struct {
	response *Response
	// revalidated is set if the origin confirmed the stale copy, whose body this then is.
	revalidated bool
	// stale is the stale copy, unless that proved useless and was deleted.
	stale staleCopy
}

// askOrigin sends the shared fetch, as a conditional request if there is a stale copy. If the
// origin confirms that, the copy is made into the response that the origin would have sent.
// abort ends ctx.
func (e *Engine) askOrigin(ctx context.Context, r request, job fetchJob, abort func()) (originReply, error) {
	if job.headerTimeout > 0 {
		timeout := time.AfterFunc(job.headerTimeout, abort)
		defer timeout.Stop()
	}
	stale := job.local.found.stale
	conditions := e.conditions(r, stale)
	resp, err := e.send(ctx, r, conditions)
	switch {
	case err != nil:
		return originReply{}, err
	case r.ForHead() || r.ForSlice():
		part, err := e.asPart(r, resp)
		return originReply{response: part, stale: stale}, err
	case r.Failure(resp.Status) && job.fallback.isThere():
		_ = resp.Body.Close()
		return originReply{}, errOrigin
	case resp.Status != 304 || len(conditions) == 0:
		return originReply{response: resp, stale: stale}, nil
	}

	_ = resp.Body.Close()
	if freshened, ok := e.freshen(ctx, r, stale.record, resp.Header); ok {
		return originReply{response: freshened, revalidated: true, stale: stale}, nil
	}
	e.cfg.Store.Delete(stale.record.FMD.Key)
	resp, err = e.send(ctx, r, policy.Header{})
	return originReply{response: resp}, err
}

// send returns the origin's response to the shared fetch. For a slice it may have begun one already.
func (e *Engine) send(ctx context.Context, r request, conditions policy.Header) (*Response, error) {
	if r.opened != nil {
		if resp, ok := r.opened.cut(ctx, r.Start()); ok {
			return resp, nil
		}
	}
	return e.cfg.Origin.Fetch(ctx, sharedFetch(r, conditions))
}

// conditions returns the fields, if any, that ask the origin to confirm a stale copy.
func (e *Engine) conditions(r request, stale staleCopy) policy.Header {
	if !stale.exists || !e.trust.mayRevalidate(stale.record) {
		return policy.Header{}
	}
	return r.Conditions(stale.record.FMD.Status, e.trust.header(r.Query, stale.record))
}

// sharedFetch returns what is sent to the origin on everybody's behalf.
func sharedFetch(r request, conditions policy.Header) policy.Fetch {
	fetch := r.Fetch
	fetch.Header = maps.Clone(fetch.Header)
	fetch.Header.Set(policy.KeyHeader, r.Key.String())
	if r.Reloads() && !fetch.Header.Has("cache-control") {
		fetch.Header.Set("cache-control", "no-cache") // for any cache further on
	}
	maps.Copy(fetch.Header, conditions)
	return fetch
}

// freshen returns a stale copy as a 304 has updated it. It reports false if the 304 is about
// another body, or the copy cannot be read.
func (e *Engine) freshen(ctx context.Context, r request, rec store.Record, update policy.Header) (*Response, bool) {
	f := rec.FMD
	header, same := policy.Freshen(e.trust.header(r.Query, rec), update)
	if !same {
		return nil, false
	}
	d := e.downloader.fromStore(ctx, r.Query, f)
	if err := d.open(0, f.Body.Length, time.Now().Add(r.site.Wait)); err != nil {
		d.close()
		return nil, false
	}
	header.Set("content-length", strconv.FormatInt(f.Body.Length, 10))
	return &Response{Status: f.Status, Header: header, Body: d.body()}, true
}
