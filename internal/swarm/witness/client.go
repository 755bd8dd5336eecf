package witness

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
)

// A Corrector tells a node of the purge that covers an FMD which it has given, and reports
// whether it did.
type Corrector interface {
	Correct(ctx context.Context, to wire.Contact, f *fmd.FMD) bool
}

// A Client finds witnesses and asks them. It is safe for concurrent use.
type Client struct {
	Proofs *Proofs
	Site   func() *site.Site
	RPC    rpc.Client
	Walker *walk.Walker
	Purges Corrector
}

// Witness has a witness fetch, sign and publish a query, and lists it as the holder.
func (c *Client) Witness(ctx context.Context, q *policy.Query, instead bool) (wire.Listing, error) {
	m := &wire.Witness{Fetch: q.Fetch, Instead: instead, Forms: q.Forms}
	if q.ForHead() || q.ForSlice() {
		m.Forms = policy.Sliced
	}
	return c.askInTurn(ctx, q.Key, m)
}

// Known returns the proofs that the node has, after looking for one if it has none.
func (c *Client) Known(ctx context.Context) []wire.Proof {
	if !c.Proofs.any() {
		c.discover(ctx, c.Proofs.any)
	}
	return c.Proofs.All()
}

// Advertise takes the node's proofs the whole way to where others look for them.
func (c *Client) Advertise(ctx context.Context) {
	c.discover(ctx, func() bool { return false })
}

// discover swaps proofs with each node on the way to the rendezvous, until enough
// reports true. So proofs spread, and most such walks end at once.
func (c *Client) discover(ctx context.Context, enough func() bool) {
	m := &wire.Witnesses{Proofs: c.Proofs.All()}
	swap := func(ctx context.Context, with wire.Contact) ([]wire.Contact, error) {
		reply, err := rpc.Call[*wire.Witnesses](ctx, c.RPC, with, m)
		if err != nil {
			return nil, err
		}
		c.Proofs.add(c.Site(), reply.Proofs)
		return reply.Nearer, nil
	}
	c.Walker.Gossip(ctx, rendezvous(c.Site()), swap, enough)
}

// askInTurn asks a key's witnesses, until one has an answer.
func (c *Client) askInTurn(ctx context.Context, key digest.Key, m *wire.Witness) (wire.Listing, error) {
	tried := map[wire.PeerID]bool{}
	lastRefusal := wire.ErrNoWitness
	for range wire.MaxContacts {
		to, ok := c.next(ctx, key, tried)
		if !ok {
			break
		}
		tried[to.ID] = true
		f, err := c.askCorrecting(ctx, to, m)
		if err == nil {
			return wire.Listing{FMD: f, Holders: []wire.Contact{to}}, nil
		}
		refusal, refused := errors.AsType[*wire.Refusal](err)
		if !refused {
			continue
		}
		if !isAboutWitness(refusal) {
			return wire.Listing{}, refusal
		}
		lastRefusal = refusal
	}
	return wire.Listing{}, lastRefusal
}

// isAboutWitness reports whether another witness may do better. Any other refusal is about
// the origin's answer, which each further witness would fetch again in vain.
func isAboutWitness(r *wire.Refusal) bool {
	return r.Code == wire.Busy || r.Code == wire.Unsupported || r.Code == string(policy.NoRoute)
}

// next returns the first of a key's witnesses that has not been tried. It looks for more if it must.
func (c *Client) next(ctx context.Context, key digest.Key, tried map[wire.PeerID]bool) (wire.Contact, bool) {
	untried := func() []wire.Contact {
		return slices.DeleteFunc(c.Proofs.ranked(key), func(w wire.Contact) bool { return tried[w.ID] })
	}
	if len(untried()) == 0 {
		c.discover(ctx, func() bool { return len(untried()) > 0 })
	}
	left := untried()
	if len(left) == 0 {
		return wire.Contact{}, false
	}
	return left[0], true
}

// askCorrecting asks a witness again if it had missed a purge.
func (c *Client) askCorrecting(ctx context.Context, to wire.Contact, m *wire.Witness) (*fmd.FMD, error) {
	f, err := c.ask(ctx, to, m)
	if err != nil {
		return nil, err
	}
	if c.Purges.Correct(ctx, to, f) {
		return c.ask(ctx, to, m)
	}
	return f, nil
}

// ask waits for as long as the witness sends heartbeats.
func (c *Client) ask(ctx context.Context, to wire.Contact, m *wire.Witness) (*fmd.FMD, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(c.RPC.Timeout(), func() { cancel(rpc.ErrSilent) })
	defer silence.Stop()
	alive := func() { silence.Reset(c.RPC.Timeout()) }

	var f *fmd.FMD
	err := c.RPC.Ask(ctx, to, m, wire.Witnessed(&f, alive))
	return f, err
}
