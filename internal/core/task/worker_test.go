package task_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

func TestAWorkerRunsWhenWokenAndWhenItSays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group, start := task.NewGroup(), time.Now()
		var began []float64
		worker := group.Worker(func(ctx context.Context) time.Duration {
			began = append(began, time.Since(start).Seconds())
			task.Sleep(ctx, 2*time.Second)
			return 10 * time.Second
		})
		for _, pause := range []time.Duration{5, 1, 0, 19} { // Two wakes during a run make one more.
			time.Sleep(pause * time.Second)
			worker.Wake()
		}
		time.Sleep(3 * time.Second)
		group.Close()
		worker.Wake()
		time.Sleep(time.Minute)
		if !slices.Equal(began, []float64{5, 7, 19, 25}) {
			t.Error(began)
		}
	})
}
