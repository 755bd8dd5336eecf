package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// timingLifetime is how long the origin's best time stands against slower ones.
const timingLifetime = 10 * time.Minute

// A timedOrigin notes how soon the origin answers. Nothing is sent just to find that out.
type timedOrigin struct {
	engine.Origin
	best atomic.Pointer[timing]
}

type timing struct {
	took time.Duration
	at   time.Time
}

func (o *timedOrigin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	start := time.Now()
	resp, err := o.Origin.Fetch(ctx, f)
	if best, took := o.best.Load(), time.Since(start); err == nil && (best == nil || took < best.took || start.Sub(best.at) > timingLifetime) {
		o.best.Store(&timing{took, start})
	}
	return resp, err
}

// least returns the least time to a response's header of late, or zero.
func (o *timedOrigin) least() time.Duration {
	if best := o.best.Load(); best != nil {
		return best.took
	}
	return 0
}
