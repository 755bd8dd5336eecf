package coherent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// MaxValue bounds a value, and a request.
const MaxValue = 8 << 20

// A Query is a read.
type Query struct {
	Face string
	// Key stands for all that the value depends on, the face and the tables included.
	Key digest.Key
	// Tables are those that it reads. None means that any write may change it.
	Tables  []string
	Request []byte
}

// A Result is a value, which must not be changed, and where it was found.
type Result struct {
	Value  []byte
	Source policy.Source
}

// Read returns what the source would have at some moment during the call.
func (c *Cluster) Read(ctx context.Context, q Query) (Result, error) {
	r := c.role.Load()
	if r == nil {
		return Result{}, ErrOutside
	}
	slots := slotsRead(q.Tables)
	seen := r.cache.lookup(q.Key, slots)
	var via peer.ID
	if r.edge != nil {
		r.edge.count(seen.current)
		if !seen.leased {
			via = r.edge.via()
		}
	}
	found, err := r.read(ctx, q, slots, seen, via)
	return Result{Value: found.value, Source: found.source}, err
}

// A sourcedEntry is an entry, and where it was found.
type sourcedEntry struct {
	entry
	source policy.Source
}

// read goes by way of another edge, unless via is empty.
func (r *role) read(ctx context.Context, q Query, slots []int, seen lookupResult, via peer.ID) (sourcedEntry, error) {
	if seen.current && seen.leased {
		return sourcedEntry{entry: seen.entry, source: policy.FromLocal}, nil
	}
	fetch := func(ctx context.Context, since stamp) (found sourcedEntry, err error) {
		if r.home != nil {
			found, err = r.readSource(ctx, q, since)
		} else {
			found, err = r.edge.forward(ctx, via, q, seen.entry)
		}
		if err == nil {
			r.cache.put(q.Key, found.entry)
		}
		return found, err
	}
	return r.share(ctx, flightKey{key: q.Key, via: via}, slots, fetch)
}

func (r *role) readSource(ctx context.Context, q Query, since stamp) (sourcedEntry, error) {
	face, err := r.face(q.Face)
	if err != nil {
		return sourcedEntry{}, err
	}
	asked := time.Now()
	value, lifetime, err := face.Read(ctx, q)
	if len(value) > MaxValue {
		return sourcedEntry{}, errTooLong
	}
	e := entry{value: value, since: since, until: asked.Add(lifetime)}
	return sourcedEntry{entry: e, source: policy.FromOrigin}, err
}

// forward reads through a synchronous edge, or else the home.
func (e *edge) forward(ctx context.Context, via peer.ID, q Query, have entry) (sourcedEntry, error) {
	if via != "" {
		found, err := e.ask(ctx, via, q, have)
		if err == nil || ctx.Err() != nil {
			return found, err
		}
		e.recordFailure(via, err)
	}
	found, err := e.ask(ctx, e.homeID, q, have)
	if err == nil || ctx.Err() != nil {
		return found, err
	}
	unreachable := e.recordFailure(e.homeID, err)
	if unreachable {
		err = fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	return found, err
}

func (e *edge) ask(ctx context.Context, id peer.ID, q Query, have entry) (sourcedEntry, error) {
	release, err := e.reading.acquire(ctx)
	if err != nil {
		return sourcedEntry{}, err
	}
	defer release()
	homeInTouch := id == e.homeID && e.inTouch()
	if e.silent.Has(id) && !homeInTouch {
		return sourcedEntry{}, errBackingOff
	}
	link, err := e.open(ctx, id, hello{Purpose: purposeRead}, e.cfg.Term)
	if err != nil {
		return sourcedEntry{}, err
	}
	defer link.Close()
	var a answer
	asked := time.Now()
	if err := link.Ask(&question{Query: q, Have: have.since}, &a); err != nil {
		return sourcedEntry{}, err
	}
	found := sourcedEntry{
		entry:  entry{value: a.Value, since: a.Since, until: asked.Add(a.Lifetime)},
		source: policy.FromNode,
	}
	if a.Same {
		found.entry = have
	} else if a.Fetched {
		found.source = policy.FromOrigin
	}
	return found, nil
}

// answerRead is the other side of ask.
func (r *role) answerRead(link *Link) error {
	var q question
	if err := link.Receive(&q); err != nil {
		return err
	}
	slots := slotsRead(q.Tables)
	if r.cache.unchangedSince(q.Have, slots) {
		return link.Send(&answer{Same: true})
	}
	seen := r.cache.lookup(q.Key, slots)
	if !seen.leased {
		return errors.New("this edge has no lease")
	}
	found, err := r.read(link.Context(), q.Query, slots, seen, "")
	if err != nil {
		return err
	}
	return link.Send(&answer{
		Value:    found.value,
		Since:    found.since,
		Lifetime: time.Until(found.until),
		Fetched:  found.source == policy.FromOrigin,
	})
}
