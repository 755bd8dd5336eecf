package task

import (
	"context"
	"sync"
	"time"
)

// A Worker is background work that runs when it is woken, and again after the delay that each
// run returns. It never runs twice at once, and between runs it has no goroutine.
type Worker struct {
	group *Group
	do    func(context.Context) (again time.Duration)

	mu             sync.Mutex
	running, woken bool
	timer          *time.Timer
}

// Worker returns a worker of the group's that is asleep. If do returns zero, it sleeps
// until it is woken.
func (g *Group) Worker(do func(context.Context) (again time.Duration)) *Worker {
	w := &Worker{group: g, do: do}
	context.AfterFunc(g.ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stopTimer()
	})
	return w
}

// Wake has the worker run, after any run that is under way. It does not block.
func (w *Worker) Wake() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.woken = true
	if w.running {
		return
	}
	if w.group.Enter() {
		w.running = true
		go w.run()
	}
}

func (w *Worker) run() {
	defer w.group.Leave()
	w.mu.Lock()
	defer w.mu.Unlock()
	var again time.Duration
	w.stopTimer()
	for w.woken && w.group.ctx.Err() == nil {
		w.woken = false
		w.mu.Unlock()
		again = w.do(w.group.ctx)
		w.mu.Lock()
	}
	w.running = false
	if again != 0 && w.group.ctx.Err() == nil {
		w.timer = time.AfterFunc(again, w.Wake)
	}
}

func (w *Worker) stopTimer() {
	if w.timer != nil {
		w.timer.Stop()
	}
}
