// Package upload keeps what a node sends to other peers within its upload limit.
package upload

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// A Limiter is safe for concurrent use.
type Limiter struct {
	site func() *site.Site
	all  *rate.Limiter
	// priority has half of the limit.
	priority *rate.Limiter
	sent     atomic.Int64
}

// New returns a limit in bytes a second.
func New(perSecond int64, site func() *site.Site) *Limiter {
	return &Limiter{site: site, all: newBucket(perSecond), priority: newBucket(perSecond / 2)}
}

func newBucket(perSecond int64) *rate.Limiter {
	burst := max(min(perSecond/4, 1<<30), chunk.Size)
	return rate.NewLimiter(rate.Limit(perSecond), int(burst))
}

// Sent counts the bytes of the chunks that were sent, as they travelled.
func (l *Limiter) Sent() int64 { return l.sent.Load() }

// Ready reports whether so many bytes could be sent at once.
func (l *Limiter) Ready(bytes int) bool { return l.all.Tokens() >= float64(bytes) }

// Send replies with a chunk. It refuses at once if the limit would hold the chunk for
// longer than a reader waits. A reply to the node's own request is no upload.
func (l *Limiter) Send(ctx context.Context, c *wire.ReplyChunk, reply rpc.Reply) error {
	if rpc.IsLocal(ctx) {
		return reply(c)
	}
	if !l.take(ctx, l.all, c.Size()) {
		return &wire.Refusal{Code: wire.Busy}
	}
	l.sent.Add(int64(c.Size()))
	return reply(c)
}

// SendFirst is Send for a chunk that goes ahead of the queue, as up to half of the limit
// may. Those behind it pay for that.
func (l *Limiter) SendFirst(ctx context.Context, c *wire.ReplyChunk, reply rpc.Reply) error {
	if rpc.IsLocal(ctx) || !l.take(ctx, l.priority, c.Size()) {
		return l.Send(ctx, c, reply)
	}
	l.all.ReserveN(time.Now(), c.Size())
	l.sent.Add(int64(c.Size()))
	return reply(c)
}

// WaitChunk waits, however long it takes, until a chunk that no reader awaits may be sent.
func (l *Limiter) WaitChunk(ctx context.Context, bytes int) error {
	if err := l.all.WaitN(ctx, bytes); err != nil {
		return err
	}
	l.sent.Add(int64(bytes))
	return nil
}

// WaitReply waits until a long reply that is no chunk may be sent. It reports false at once
// if that would take longer than a reader waits.
func (l *Limiter) WaitReply(ctx context.Context, bytes int) bool {
	return l.take(ctx, l.all, min(bytes, l.all.Burst()))
}

func (l *Limiter) take(ctx context.Context, bucket *rate.Limiter, bytes int) bool {
	reservation := bucket.ReserveN(time.Now(), bytes)
	wait := reservation.Delay()
	granted := wait <= l.site().Wait && task.Sleep(ctx, wait)
	if !granted {
		reservation.Cancel()
	}
	return granted
}
