package lookup

import (
	"context"

	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
)

// Lease sends a lease message to an arbiter. A listing in it names the sender as its holder.
func (l *Lookup) Lease(ctx context.Context, sender, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	m = &wire.Lease{Want: m.Want, Action: m.Action, Listing: l.cfg.Self.WithHolder(m.Listing, sender), Failing: m.Failing}
	ask := l.askArbiter
	if m.Action == wire.Await && arbiter.ID != l.cfg.Self.ID() {
		ask = l.await
	}
	reply, err := ask(ctx, sender, arbiter, m)
	if err != nil {
		return nil, err
	}
	if reply.Ruling == wire.Listed && reply.Waiting >= wire.MaxContacts {
		// The arbiter's other waiters need holders at once.
		l.trails.Put(holding{sender.ID, m.Want.Key}, trail{source: arbiter}, trailLifetime)
	}
	return reply, nil
}

func (l *Lookup) askArbiter(ctx context.Context, sender, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	client := l.cfg.Client.As(sender)
	reply, err := rpc.Call[*wire.ReplyLease](ctx, client, arbiter, m)
	// An arbiter that has missed a purge gives no lease, and all would go to the origin.
	if err == nil && l.cfg.Purges.Correct(ctx, arbiter, reply.Listing.FMD) {
		return rpc.Call[*wire.ReplyLease](ctx, client, arbiter, m)
	}
	return reply, err
}

// await is askArbiter for a wait at another node.
func (l *Lookup) await(ctx context.Context, sender, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	request := string(wire.Append(nil, m))
	if m.Want.Serves > 0 { // The arbiter counts those whom it gives the listing.
		request += string(sender.ID)
	}
	shared, leads := l.waits.join(arbiter.ID, request)
	switch {
	case leads:
		reply, err := l.askArbiter(ctx, sender, arbiter, m)
		l.waits.end(arbiter.ID, request, reply)
		if err != nil {
			return nil, err
		}
		return new(*reply), nil
	case shared == nil:
		task.Sleep(ctx, l.cfg.Engine.Site().LeaseTerm()/4)
	default:
		if reply, ok := shared.outcome(ctx); ok {
			return &reply, nil
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	// This is answered at once.
	return l.askArbiter(ctx, sender, arbiter, &wire.Lease{Want: m.Want, Action: wire.Take})
}
