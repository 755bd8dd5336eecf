package engine

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	// passBy is how long a key whose response could not be shared is passed by.
	passBy = time.Minute
	// passByError is the same after a server error. A site that stumbles in a
	// flash crowd needs its cache back as soon as it gives one good answer.
	passByError = time.Second
)

var errOrigin = errors.New("the origin answered with an error")

// fromOrigin fetches the shared form of a request. The caller is answered as the
// body arrives; storing and publishing go on behind.
func (e *Engine) fromOrigin(ctx context.Context, r *request) (Answer, error) {
	if r.standsIn && r.originWait == 0 {
		r.originWait = max(r.site.Wait, r.site.LeaseWait)
	}
	got, err := e.fetch(ctx, r)
	switch {
	case err == nil:
	case ctx.Err() != nil:
		return pass(policy.Unreachable), ctx.Err()
	case r.standsIn:
		if answer, ok := e.read(ctx, r, r.stale, nil); ok {
			return answer, nil
		}
		return pass(r.miss), nil
	case r.Reduced:
		return pass(r.miss), nil // The origin may only have turned a stranger away.
	default:
		return pass(policy.Unreachable), err
	}

	resp, reason := got.Response, r.miss
	switch {
	case got.revalidated:
		reason = policy.Revalidated
	case got.unshareable != "":
		reason = got.unshareable
	}
	switch {
	case !got.kept && (r.Reduced || resp.Status == 0):
		// It may have been the stranger's version of a personal page.
		_ = resp.Body.Close()
		return pass(got.unshareable), nil
	case r.Reduced && !r.Selects(resp.Header):
		_ = resp.Body.Close()
		return pass(policy.Vary), nil
	case r.Confirms(resp.Status, resp.Header, e.cfg.Now()):
		_ = resp.Body.Close()
		view := policy.NotModified(resp.Header)
		resp = &Response{view.Status, view.Header, noBody()}
	}
	return Answer{Outcome: policy.Forwarded(reason), Response: resp}, nil
}

// fetched is the origin's response, and what is to become of it.
type fetched struct {
	*Response
	unshareable policy.Reason
	kept        bool
	revalidated bool // so its body is the stale copy's
}

// fetch sends r.Fetch, and sees to it that r's flight and lease end. If the
// response can be kept it will be, whether or not its body is read.
func (e *Engine) fetch(ctx context.Context, r *request) (got fetched, err error) {
	// Others wait for this body too, so it may outlive the caller's interest.
	fetchCtx, cancel := e.bind(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, cancel)
	asked := e.cfg.Now()
	if err = ctx.Err(); err == nil {
		got.Response, got.revalidated, err = e.ask(fetchCtx, r, cancel)
	}
	if err != nil {
		detach()
		cancel()
		action := wire.Release
		if r.standsIn && ctx.Err() == nil { // The next callers will take their stale copy at once.
			e.unshareable.Put(r.Key, policy.OriginError, passByError)
			action = wire.Pass
		}
		r.flight.land(true)
		r.lease.end(action, wire.Listing{})
		return got, err
	}
	resp, header, body := got.Response, got.Header, got.Body
	if resp.Header = policy.EndToEnd(header); r.Browser == nil { // A page may just not be shown the Date.
		policy.Dated(resp.Header, e.cfg.Now())
	}
	resp.Body = readCloser{body, closer(func() {
		detach()
		_ = body.Close()
		cancel()
	})}
	if r.Pinned(resp.Status) {
		resp.Body = readCloser{r.Pin.Check(body), resp.Body}
	}

	draft, unshareable := r.Describe(resp.Status, resp.Header, asked, e.cfg.Now())
	got.unshareable, got.kept = unshareable, draft != nil
	e.conclude(r, got, asked)
	if !got.kept {
		r.flight.land(false)
		return got, nil
	}

	detach()
	e.postdate(draft, asked)
	s := e.newSpool(resp.Body, header.Length(), cancel)
	s.readers++ // Nobody else has it yet.
	resp.Body = newTap(ctx, s)
	r.flight.receive(s)
	p := &publication{e: e, r: r, draft: draft, stale: r.stale.FMD, asked: asked, header: policy.Stored(resp.Header)}
	if unshareable != "" {
		e.tasks.Go(func(context.Context) { p.keepUnshared(s) })
		return got, nil
	}
	if p.claim = policy.WithSignature(draft, header); resp.Status == 200 && r.Pin == nil && r.Browser == nil {
		r.flight.stream(p.record(draft))
	}
	e.tasks.Go(func(ctx context.Context) { p.run(ctx, s) })
	return got, nil
}

// conclude acts on what a response's header says about its key.
func (e *Engine) conclude(r *request, got fetched, asked time.Time) {
	stumbled := got.Status >= 500 || got.Status == 429
	if r.Reloads() && !stumbled && !got.revalidated { // The swarm may still have what this replaces.
		e.noteChange(r.Query, asked.Add(-time.Microsecond))
	}
	// The old copy must not answer once this response has. A server error says
	// nothing against it, and a copy that needs validating does no harm.
	if old := r.stale; old.FMD != nil && !stumbled && (!got.kept || !got.revalidated && e.serves(r, old)) {
		e.cfg.Store.Delete(r.slot)
	}
	switch {
	case got.unshareable == "":
		e.unshareable.Delete(r.Key)
		return
	case stumbled:
		e.unshareable.Put(r.Key, got.unshareable, passByError)
	default:
		e.unshareable.Put(r.Key, got.unshareable, passBy)
	}
	r.lease.end(wire.Pass, wire.Listing{})
}

// serves reports whether a copy would answer a caller who asks for nothing special.
func (e *Engine) serves(r *request, rec store.Record) bool {
	return r.Background().Use(rec.FMD, e.now(rec)) != policy.Validate
}

// ask returns the origin's response. If the origin confirms r's stale copy, that is
// made into the response that it would have sent. giveUp ends ctx.
func (e *Engine) ask(ctx context.Context, r *request, giveUp func()) (resp *Response, revalidated bool, err error) {
	if r.originWait > 0 {
		defer time.AfterFunc(r.originWait, giveUp).Stop()
	}
	fetch := r.Fetch
	fetch.Header = maps.Clone(fetch.Header)
	fetch.Header.Set(policy.KeyHeader, r.Key.String())
	if r.Reloads() && !fetch.Header.Has("cache-control") {
		fetch.Header.Set("cache-control", "no-cache") // for any cache further on
	}
	var conditions policy.Header
	// A witness must not come to sign what only a member has vouched for.
	if old := r.stale; old.FMD != nil && (old.Own || e.Site().HasKey(old.FMD.Signer) || e.cfg.Key == nil) {
		conditions = r.Conditions(old.FMD.Status, e.header(r.Query, old))
		maps.Copy(fetch.Header, conditions)
	}
	// No purge reaches a browser's own cache, so that must ask the origin. With no node
	// it is the only cache that there is.
	if r.Browser != nil && len(r.site.Keys) > 0 && len(conditions) == 0 && r.miss != policy.NoPeers {
		fetch.Header.Set("cache-control", "max-age=0")
	}

	switch resp, err = e.cfg.Origin.Fetch(ctx, fetch); {
	case err != nil:
		return nil, false, err
	case r.standsIn && policy.Failure(resp.Status):
		_ = resp.Body.Close()
		return nil, false, errOrigin
	case resp.Status != 304 || len(conditions) == 0:
		return resp, false, nil
	}
	_ = resp.Body.Close()
	if resp = e.confirmed(ctx, r, resp.Header); resp != nil {
		return resp, true, nil
	}
	e.cfg.Store.Delete(r.slot)
	r.stale, r.standsIn = store.Record{}, false
	return e.ask(ctx, r, giveUp)
}

// confirmed returns r's stale copy as a 304 has updated it, or nil if it will not do.
func (e *Engine) confirmed(ctx context.Context, r *request, notModified policy.Header) *Response {
	f := r.stale.FMD
	header, same := policy.Freshen(e.header(r.Query, r.stale), notModified)
	if !same {
		return nil
	}
	d := e.newDownload(ctx, r.Query, f, nil)
	if d.open(0, f.Body.Length, time.Now().Add(r.site.Wait)) != nil {
		d.close()
		return nil
	}
	header.Set("content-length", strconv.FormatInt(f.Body.Length, 10))
	return &Response{f.Status, header, readCloser{chunk.Join(0, f.Body.Length, d.chunk), d}}
}
