package placement

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// timingLifetime is how long the origin's best time stands against slower ones.
const timingLifetime = 10 * time.Minute

// A TimedOrigin notes how soon the origin answers, as a group is only for nodes that are
// nearer than that. Nothing is sent just to find it out.
type TimedOrigin struct {
	origin  engine.Origin
	fastest atomic.Pointer[timing]
}

type timing struct {
	took time.Duration
	at   time.Time
}

// NewTimedOrigin returns an [engine.Origin] that passes each fetch on.
func NewTimedOrigin(origin engine.Origin) *TimedOrigin {
	o := &TimedOrigin{origin: origin}
	o.fastest.Store(new(timing))
	return o
}

func (o *TimedOrigin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	start := time.Now()
	resp, err := o.origin.Fetch(ctx, f)
	if err != nil {
		return nil, err
	}
	took := time.Since(start)
	fastest := o.fastest.Load()
	if took < fastest.took || start.Sub(fastest.at) > timingLifetime {
		o.fastest.Store(&timing{took: took, at: start})
	}
	return resp, nil
}

// best returns the least time to a response's header of late, or zero if there was none.
func (o *TimedOrigin) best() time.Duration { return o.fastest.Load().took }
