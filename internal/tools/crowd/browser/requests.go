package browser

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A wait is how long a request may still wait for the swarm.
type wait struct {
	context.Context
	start time.Time
}

func (w wait) upTo(limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithDeadline(w.Context, w.start.Add(limit-limit/50))
}

// query returns how a URL is shared, or nil if it is not.
func (b *Browser) query(url string) *policy.Query {
	q, reason := policy.Match(b.site, &policy.Request{Method: "GET", URL: url})
	if reason != "" {
		return nil
	}
	return q
}

// answer is the way of a request through the reader: this browser, neighbours, the node, the origin.
func (b *Browser) answer(ctx context.Context, url string, why purpose, header ...string) ([][]byte, error) {
	q := b.query(url)
	if q == nil || b.member.Load() {
		return b.fromOrigin(ctx, url, why, header...)
	}
	held, isHeld := b.uploads.own(q.Key)
	if isHeld && held.fmd.Fresh(time.Now()) {
		return held.chunks, nil
	}

	w := wait{Context: ctx, start: time.Now().Add(-b.early)}
	limited, cancel := w.upTo(b.site.Wait)
	defer cancel()
	if pulled, ok := b.pages.take(limited, q.Key); ok {
		held = pulled
		if held.fmd.Fresh(time.Now()) {
			b.uploads.keep(held, q.Route.Serves)
			return held.chunks, nil
		}
	}
	if _, fresh := b.web.cached(url); fresh || b.misses.passes(q.Key) {
		return b.fromOrigin(ctx, url, why, header...)
	}

	got, turn := b.fromSwarm(limited, w, q, held, why)
	switch {
	case got.fmd != nil:
		return got.chunks, nil
	case why == navigating:
		return b.fromOrigin(ctx, url, why, header...)
	}
	return b.misses.fetch(ctx, q, turn, why, header...)
}

func (b *Browser) fromOrigin(ctx context.Context, url string, why purpose, header ...string) ([][]byte, error) {
	resp, err := b.web.get(ctx, url, why, header...)
	if err != nil {
		return nil, err
	}
	return resp.body.chunks, nil
}

// fromSwarm returns a copy, or else perhaps the key's lease. held is an expired copy, if there is one.
func (b *Browser) fromSwarm(ctx context.Context, w wait, q *policy.Query, held whole, why purpose) (whole, *lease) {
	nearChunks, farChunks := headChunks, wire.MaxRun
	if held.fmd != nil {
		nearChunks, farChunks = 0, 0
	}
	if near := b.amongNeighbours(ctx, q.Key, nearChunks); near != nil && b.read(ctx, q, near, held) {
		return near.whole, nil
	}

	found, err := b.atNode(ctx, q.Key, farChunks)
	if err != nil {
		return whole{}, nil
	}
	if found.fmd == nil && why != navigating {
		queued, cancel := w.upTo(max(b.site.Wait, b.site.LeaseWait))
		defer cancel()
		var turn *lease
		found, turn = b.queue(queued, q.Key, found.arbiters)
		if found.fmd == nil {
			return whole{}, turn
		}
		ctx = queued
	}
	if found.fmd == nil || !b.read(ctx, q, found, held) {
		return whole{}, nil
	}
	if held.fmd == nil {
		b.uploads.announce(found.fmd)
	}
	return found.whole, nil
}

// read completes a listing and keeps it. An expired copy's chunks will do if the body is the same.
func (b *Browser) read(ctx context.Context, q *policy.Query, found *reception, held whole) bool {
	if held.fmd != nil && held.fmd.Body.Equal(found.fmd.Body) {
		found.chunks = held.chunks
	}
	if !b.download(ctx, found) {
		return false
	}
	b.uploads.keep(found.whole, q.Route.Serves)
	return true
}
