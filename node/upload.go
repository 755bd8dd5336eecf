package node

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

func newUploadLimiter(perSecond int64) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(perSecond), int(max(min(perSecond/4, 1<<30), chunk.Size)))
}

// pass sends a chunk within the upload limit. It refuses at once if the limit would hold
// the chunk for longer than a reader waits.
//
// A new replica is what relieves a busy holder, so its chunks go ahead of the queue, with up
// to half of the limit. Those behind them pay for that.
func (n *Node) pass(ctx context.Context, c *wire.ReplyChunk, replica bool, reply func(wire.Message) error) error {
	if ctx.Value(withinNode{}) != nil {
		return reply(c)
	}
	if replica && n.await(ctx, n.feeding, c.Size()) {
		n.upload.ReserveN(time.Now(), c.Size())
	} else if !n.await(ctx, n.upload, c.Size()) {
		return &wire.Refusal{Code: wire.Busy}
	}
	n.uploaded.Add(int64(c.Size()))
	return reply(c)
}

func (n *Node) await(ctx context.Context, limiter *rate.Limiter, bytes int) bool {
	turn := limiter.ReserveN(time.Now(), bytes)
	if wait := turn.Delay(); wait > n.site().Wait || !task.Sleep(ctx, wait) {
		turn.Cancel()
		return false
	}
	return true
}

// withinNode marks the context of a request that a node makes of itself, whose
// replies are not an upload.
type withinNode struct{}
