// Package walk is Kademlia's iterative lookup, with a question of the caller's own at each node.
//
// It steps through kad-dht's routing tables. kad-dht's own lookups cannot carry another
// question or stop at the first answer, and they wait for every dead node that they meet.
package walk

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/reputation"
	"github.com/crowdcache/crowdcache/internal/swarm/routing"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

const (
	// Replication is how many nodes keep each FMD, and each chunk that is handed over.
	Replication = 3
	// SearchBreadth is how many of the nearest nodes a search asks before it gives up.
	// It exceeds Replication, as nearer nodes may have joined since the hand-over.
	SearchBreadth = 8
	// maxVisits ends a walk among nodes that invent ever nearer ones.
	maxVisits = 64
)

// A Walker has what all of a node's walks need. It is safe for concurrent use.
type Walker struct {
	Self       *contact.Self
	Site       func() *site.Site
	Table      *routing.Table
	Reputation *reputation.Table
	Client     rpc.Client
	Tasks      *task.Group
	// Joined is closed when there is no more point in waiting for the table to fill.
	Joined <-chan struct{}
}

// A Step says how a walk goes on after an answer.
type Step int

const (
	// Continue goes on as before.
	Continue Step = iota
	// Narrow goes on, but only until the [Replication] nearest nodes have answered.
	Narrow
	// Stop ends the walk.
	Stop
)

// A Walk asks ever nearer nodes a question whose answer is of type Answer.
type Walk[Answer any] struct {
	Target []byte
	// The walk ends when the Breadth nearest nodes have answered.
	Breadth int
	// On the way it asks Width nodes at once, not counting those silent for HedgeDelay.
	Width      int
	HedgeDelay time.Duration

	// Visit asks one node. It is called concurrently.
	Visit func(ctx context.Context, to wire.Contact) (answer Answer, nearer []wire.Contact, err error)
	// Next is given each answer in turn, in the goroutine that called Run.
	Next func(Answer) Step
}

// ToTheEnd is the Next of a walk that no answer cuts short.
func ToTheEnd[Answer any](Answer) Step { return Continue }

// StopIf returns Stop or Continue.
func StopIf(done bool) Step {
	if done {
		return Stop
	}
	return Continue
}

type result[Answer any] struct {
	id     peer.ID
	answer Answer
	nearer []wire.Contact
	err    error
}

// Run returns the nearest nodes that answered, this one included, or none if Next stopped it.
// If no other node answered, the error is [engine.ErrAlone].
func (w Walk[Answer]) Run(ctx context.Context, walker *Walker) ([]wire.Contact, error) {
	select {
	case <-walker.Joined:
	case <-ctx.Done():
		return nil, engine.ErrAlone
	}

	f := newFrontier(walker, w.Target)
	results := make(chan result[Answer], maxVisits)
	breadth := w.Breadth
	visits := 0
	for {
		next, wake, done := f.plan(breadth, w.Width, w.HedgeDelay)
		visits += len(next)
		if done || visits > maxVisits {
			return f.nearest()
		}
		for _, to := range next {
			// A visit outlives the walk, so that a dead node is found out once,
			// and not waited for by every walk that passes it.
			walker.Tasks.Go(func(ctx context.Context) {
				ctx, cancel := walker.Client.WithTimeout(ctx)
				defer cancel()
				answer, nearer, err := w.Visit(ctx, to)
				results <- result[Answer]{id: peer.ID(to.ID), answer: answer, nearer: nearer, err: err}
			})
		}

		select {
		case r := <-results:
			if r.err != nil {
				f.failed(r.id)
				continue
			}
			f.answered(r.id, r.nearer)
			step := w.Next(r.answer)
			if step == Stop {
				return nil, nil
			}
			if step == Narrow {
				breadth = Replication
			}
		case <-wake:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Nearest returns the nodes nearest to a target. This node may be one of them.
func (w *Walker) Nearest(ctx context.Context, target []byte) []wire.Contact {
	nearest, _ := Walk[struct{}]{ // A node that is alone is the nearest.
		Target:     target,
		Breadth:    Replication,
		Width:      routing.Concurrency,
		HedgeDelay: w.Site().Wait, // No caller waits for this walk, so it can afford to wait for slow nodes.
		Visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			nearer, err := w.findNode(ctx, to, target)
			return struct{}{}, nearer, err
		},
		Next: ToTheEnd[struct{}],
	}.Run(ctx, w)
	return nearest
}

func (w *Walker) findNode(ctx context.Context, to wire.Contact, target []byte) ([]wire.Contact, error) {
	info, err := contact.AddrInfo(to)
	if err != nil {
		return nil, err
	}
	nearer, err := w.Table.FindNode(ctx, info, target)
	if err != nil {
		return nil, w.Client.Failed(ctx, info.ID, err)
	}
	return nearer, nil
}

// Gossip walks toward a target, and calls exchange with each node on the way until enough
// reports true. What the exchanges leave behind is the result.
func (w *Walker) Gossip(ctx context.Context, target []byte, exchange Exchange, enough func() bool) {
	_, _ = Walk[struct{}]{
		Target:     target,
		Breadth:    SearchBreadth,
		Width:      routing.Concurrency,
		HedgeDelay: w.Site().HedgeDelay(),
		Visit: func(ctx context.Context, to wire.Contact) (struct{}, []wire.Contact, error) {
			nearer, err := exchange(ctx, to)
			return struct{}{}, nearer, err
		},
		Next: func(struct{}) Step { return StopIf(enough()) },
	}.Run(ctx, w)
}

// An Exchange swaps news with a node, and returns the nearer nodes that it named.
type Exchange func(ctx context.Context, with wire.Contact) (nearer []wire.Contact, err error)
