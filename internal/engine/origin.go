package engine

import (
	"context"
	"maps"
	"time"

	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/wire"
)

const (
	// passBy is how long a key whose response could not be shared is passed by.
	passBy = time.Minute
	// passByError is the same after a server error. A site that stumbles in a
	// flash crowd needs its cache back as soon as it gives one good answer.
	passByError = time.Second
)

// fromOrigin fetches the shared form of a request. The caller is answered as the
// body arrives; storing and publishing go on behind.
func (e *Engine) fromOrigin(ctx context.Context, r *request) (Answer, error) {
	resp, unshareable, err := e.fetch(ctx, r)
	switch {
	case err != nil && r.Reduced && ctx.Err() == nil:
		return pass(r.miss), nil // The origin may only have turned a stranger away.
	case err != nil:
		return pass(policy.Unreachable), err
	case unshareable != "" && (r.Reduced || resp.Status == 0):
		// It may have been the stranger's version of a personal page.
		_ = resp.Body.Close()
		return pass(unshareable), nil
	case unshareable != "":
		return Answer{Outcome: policy.Forwarded(unshareable), Response: resp}, nil
	case r.Reduced && !r.Selects(resp.Header):
		_ = resp.Body.Close()
		return pass(policy.Vary), nil
	case r.NotModified(resp.Status, resp.Header):
		_ = resp.Body.Close()
		view := policy.NotModified(resp.Header)
		resp = &Response{view.Status, view.Header, noBody()}
	}
	return Answer{Outcome: policy.Forwarded(r.miss), Response: resp}, nil
}

// fetch sends r.Fetch, and sees to it that r's flight and lease end. If the
// response can be shared it will be, whether or not its body is read.
func (e *Engine) fetch(ctx context.Context, r *request) (resp *Response, unshareable policy.Reason, err error) {
	fetch := r.Fetch
	fetch.Header = maps.Clone(fetch.Header)
	fetch.Header.Set(policy.KeyHeader, r.Key.String())

	// Others wait for this body too, so it may outlive the caller's interest.
	fetchCtx, cancel := e.bind(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, cancel)
	asked := e.cfg.Now()
	if err = ctx.Err(); err == nil {
		resp, err = e.cfg.Origin.Fetch(fetchCtx, fetch)
	}
	if err != nil {
		detach()
		cancel()
		r.flight.land(true)
		r.lease.end(wire.Release, wire.Listing{})
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		return nil, "", err
	}
	header, body := resp.Header, resp.Body
	resp.Header = policy.EndToEnd(header)
	resp.Body = readCloser{body, closer(func() {
		detach()
		_ = body.Close()
		cancel()
	})}
	if r.Pinned(resp.Status) {
		resp.Body = readCloser{r.Pin.Check(body), resp.Body}
	}

	draft, unshareable := r.Describe(resp.Status, resp.Header, asked, e.cfg.Now())
	if unshareable != "" {
		duration := passBy
		if resp.Status >= 500 || resp.Status == 429 {
			duration = passByError
		}
		e.unshareable.Put(r.Key, unshareable, duration)
		r.flight.land(false)
		r.lease.end(wire.Pass, wire.Listing{})
		return resp, unshareable, nil
	}

	detach()
	s := e.newSpool(resp.Body, header.Length(), cancel)
	s.readers++ // Nobody else has it yet.
	resp.Body = newTap(ctx, s, nil)
	p := &publication{e: e, r: r, draft: draft, header: maps.Clone(resp.Header), claim: policy.WithSignature(draft, header)}
	if resp.Status == 200 && r.Pin == nil && r.Browser == nil {
		r.flight.stream(p.header, s)
	}
	e.tasks.Go(func(ctx context.Context) { p.run(ctx, s) })
	return resp, "", nil
}
