package virtual_test

import (
	"context"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/tools/virtual"
)

func TestTimePassesWithoutWaitingAndTheCallerCanInterrupt(t *testing.T) {
	outer, cancel := context.WithCancel(t.Context())
	var took time.Duration
	virtual.Run(outer, func(ctx context.Context) {
		start := time.Now()
		time.Sleep(time.Hour)
		cancel()
		task.Sleep(ctx, time.Hour)
		took = time.Since(start)
	})
	if took < time.Hour || took > time.Hour+time.Second {
		t.Errorf("it took %v", took)
	}
}
