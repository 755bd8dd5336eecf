package gateway

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/crowdcache/crowdcache/internal/core/task"
)

const (
	// Anybody can send a write, and each purge goes to every browser.
	purgesPerSecond, purgeBurst = 20, 200
	// purgeWait is how long a write's response waits for its purge. The client's next request may go to another node.
	purgeWait = 250 * time.Millisecond
	// purgeTimeout bounds the rest of it.
	purgeTimeout = 30 * time.Second
)

// A Purger tells the whole swarm of the writes that pass through a gateway. It is safe for concurrent use.
type Purger struct {
	purge   func(ctx context.Context, urls ...string) error
	limit   *rate.Limiter
	tasks   *task.Group
	tooMany rate.Sometimes
}

// NewPurger returns a purger that calls purge. The caller must close it.
func NewPurger(purge func(ctx context.Context, urls ...string) error) *Purger {
	return &Purger{purge: purge, limit: rate.NewLimiter(purgesPerSecond, purgeBurst), tasks: task.NewGroup(), tooMany: rate.Sometimes{Interval: time.Minute}}
}

// Close ends the purges that are under way. It never fails.
func (p *Purger) Close() error {
	p.tasks.Close()
	return nil
}

// spread purges those of some URLs that the swarm may have copies of. Most writes go to URLs that nobody reads.
func (g *Gateway) spread(urls []string) {
	var purges sync.WaitGroup
	wait, stop := context.WithTimeout(context.Background(), purgeWait)
	defer stop()
	for _, url := range urls {
		isHere := g.engine.HasCopy(url)
		if !g.purger.tasks.Enter() {
			return
		}
		purges.Go(func() {
			defer g.purger.tasks.Leave()
			g.purgeIfCopied(url, isHere)
		})
	}
	go func() {
		purges.Wait()
		stop()
	}()
	<-wait.Done()
}

func (g *Gateway) purgeIfCopied(url string, isHere bool) {
	ctx, cancel := context.WithTimeout(g.purger.tasks.Context(), purgeTimeout)
	defer cancel()
	if !isHere && !g.engine.MayBeCopied(ctx, url) {
		return
	}
	if !g.purger.limit.Allow() {
		g.purger.tooMany.Do(func() {
			g.log.Warn("there are too many writes to purge them all, so some copies stay until they expire")
		})
		return
	}
	if err := g.purger.purge(ctx, url); err != nil && ctx.Err() == nil {
		g.log.Debug("a write's purge has not reached another node", "error", err) // They ask for it when they are back.
	}
}
