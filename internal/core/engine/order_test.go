package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// Once a peer has seen a response, none of these may bring an earlier one back.

func (p *peer) reload() {
	time.Sleep(time.Millisecond)
	req := newRequest()
	req.Header.Set("cache-control", "no-cache")
	p.do(req)
	synctest.Wait()
}

func TestAWitnesssOldFMDDoesNotReplaceANewerStatusOrLifetime(t *testing.T) {
	inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
		w.addWitness()
		p, q := w.holders(1)[0], w.holders(1)[0]
		w.header.Set("cache-control", "max-age=1")
		p.reload()
		time.Sleep(2 * time.Second)
		w.expect(p.get(), policy.FromOrigin, policy.Invalidated)

		w.header.Set("cache-control", "max-age=60")
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
			resp := w.response(bytes.NewReader(w.body))
			resp.Status = 404
			return resp, nil
		}
		q.reload()
		if q.get().Response.Status != 404 {
			t.Error("the old status is back")
		}
	})
}

func TestAWriteIsRememberedPastEviction(t *testing.T) {
	inWorld(t, members, 100<<10, func(_ *testing.T, w *world) {
		w.holders(1)
		p := w.peer(withStore(new(fillable), 1<<20))
		time.Sleep(time.Millisecond)
		p.Invalidate(testURL)
		for i := range 20 {
			w.body = swarmtest.Random(len(w.body))
			p.do(&policy.Request{Method: "GET", URL: fmt.Sprint(testURL, i)})
		}
		time.Sleep(time.Millisecond)
		p.get()
	})
}

func TestASlowFetchDoesNotRestoreWhatAReloadFoundWithdrawn(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		var calls atomic.Int64
		w.respond = func(ctx context.Context, _ policy.Fetch) (*engine.Response, error) {
			if calls.Add(1) > 1 {
				return &engine.Response{Status: 403, Body: io.NopCloser(bytes.NewReader(nil))}, nil
			}
			task.Sleep(ctx, time.Second)
			return w.response(bytes.NewReader(w.body)), nil
		}
		p, _ := w.leader()
		p.reload()
		time.Sleep(2 * time.Second)
		if r := p.do(newRequest()); r.Response.Status != 403 {
			t.Errorf("got %d, %+v", r.Response.Status, r.Outcome)
		}
	})
}

func TestAFollowerGetsNoOtherResponsesBody(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		cut, feed := io.Pipe()
		time.AfterFunc(time.Second, func() { feed.CloseWithError(io.ErrUnexpectedEOF) })
		var calls atomic.Int64
		w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
			if calls.Add(1) == 1 {
				return w.response(cut), nil
			}
			resp := w.response(bytes.NewReader(w.body))
			resp.Header.Set("cache-control", "private")
			return resp, nil
		}
		p, _ := w.leader()
		if r := p.do(newRequest()); r.Reason != policy.Collapsed || r.err == nil {
			t.Errorf("%+v gave %d bytes, %v", r.Outcome, len(r.body), r.err)
		}
	})
}
