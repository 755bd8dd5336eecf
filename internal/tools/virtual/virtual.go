// Package virtual runs code on a clock that moves only while all of that code waits. What it measures
// then does not depend on the machine, and a quiet hour takes no time.
package virtual

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

// By the virtual clock, the caller's context is looked at every pollInterval, and goroutines
// have windDown in which to end.
const pollInterval, windDown = 100 * time.Millisecond, 24 * time.Hour

// Run calls f on a virtual clock, under the rules of [testing/synctest]. f must use no socket and no
// channel from outside, and must leave no goroutine waiting for ever. Its context ends when ctx does.
func Run(ctx context.Context, f func(context.Context)) {
	// The runtime has this clock, and synctest is the only way to it. It asks nothing of the T.
	synctest.Test(new(testing.T), func(*testing.T) {
		// To wait on ctx itself, which is from outside, would stop the clock.
		inner, cancel := context.WithCancel(context.Background())
		defer cancel()
		go func() {
			defer cancel()
			for ctx.Err() == nil && inner.Err() == nil {
				task.Sleep(inner, pollInterval)
			}
		}()
		f(inner)
		cancel()
		time.Sleep(windDown)
	})
}
