// Package task gives background goroutines an owner that waits for them.
package task

import (
	"context"
	"sync"
	"time"
)

// A Group runs goroutines until it is closed. It is safe for concurrent use, and
// unlike a [sync.WaitGroup] may be added to while it is being closed.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	running int
	idle    chan struct{} // closed when running falls to zero
}

// NewGroup returns an open Group.
func NewGroup() *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{ctx: ctx, cancel: cancel}
}

// Context is done once the group is closed.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs f in a goroutine, with the group's context. After Close it runs f at
// once instead, with that context done, so that f always gets to clean up.
func (g *Group) Go(f func(ctx context.Context)) {
	if !g.Enter() {
		f(g.ctx)
		return
	}
	go func() {
		defer g.Leave()
		f(g.ctx)
	}()
}

// Enter counts the calling goroutine as the group's until it calls Leave. It
// reports false, and counts nothing, if the group is closed.
func (g *Group) Enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running++
	if g.running == 1 {
		g.idle = make(chan struct{})
	}
	return true
}

// Leave undoes Enter.
func (g *Group) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running--
	if g.running == 0 {
		close(g.idle)
	}
}

// Wait returns when no goroutine is running, or ctx is done.
func (g *Group) Wait(ctx context.Context) {
	g.mu.Lock()
	idle := g.idle
	g.mu.Unlock()
	if idle != nil {
		select {
		case <-idle:
		case <-ctx.Done():
		}
	}
}

// Close cancels the group's context and waits for its goroutines.
func (g *Group) Close() {
	g.cancel()
	g.Wait(context.Background())
}

// Sleep waits for d, and reports false if ctx was done first.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
