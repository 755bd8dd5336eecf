package task

import (
	"context"
	"sync"
	"time"
)

// A Chore is background work that runs when it is woken, and again after the delay that each
// run returns. It never runs twice at once, and between runs it has no goroutine.
type Chore struct {
	group *Group
	do    func(context.Context) (again time.Duration)

	mu             sync.Mutex
	running, woken bool
	timer          *time.Timer
}

// Chore returns a chore of the group's that is asleep. If do returns zero, it sleeps
// until it is woken.
func (g *Group) Chore(do func(context.Context) (again time.Duration)) *Chore {
	c := &Chore{group: g, do: do}
	context.AfterFunc(g.ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.stopTimer()
	})
	return c
}

// Wake has the chore run, after any run that is under way. It does not block.
func (c *Chore) Wake() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.woken = true
	if c.running {
		return
	}
	if c.group.Enter() {
		c.running = true
		go c.run()
	}
}

func (c *Chore) run() {
	defer c.group.Leave()
	c.mu.Lock()
	defer c.mu.Unlock()
	var again time.Duration
	c.stopTimer()
	for c.woken && c.group.ctx.Err() == nil {
		c.woken = false
		c.mu.Unlock()
		again = c.do(c.group.ctx)
		c.mu.Lock()
	}
	c.running = false
	if again != 0 && c.group.ctx.Err() == nil {
		c.timer = time.AfterFunc(again, c.Wake)
	}
}

func (c *Chore) stopTimer() {
	if c.timer != nil {
		c.timer.Stop()
	}
}
