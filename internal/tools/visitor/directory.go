package visitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

var errInsecure = errors.New("a query with a cookie or a body can only be sealed to a witness on an https page")

// Find implements [engine.Directory].
func (s swarm) Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	var reply *wire.ReplyFMD
	m := &wire.RequestFMD{Want: *want}
	m.Want.Direct = s.platform.Direct()
	if err := s.ask(ctx, m, wire.Into(&reply)); err != nil {
		return nil, err
	}
	if l, news := want.Narrow(reply.Listing); news {
		l = s.openFirst(l)
		if accepted := accept(l); accepted {
			s.preconnectRunnerUp(l)
			return nil, nil
		}
	}
	return reply.Nearer[:min(len(reply.Nearer), wire.MaxContacts)], nil
}

// openFirst puts first the holders to which a channel is open.
func (v *Visitor) openFirst(l wire.Listing) wire.Listing {
	v.mu.Lock()
	defer v.mu.Unlock()
	closed := func(c wire.Contact) bool { return v.channels[c.ID] == nil }
	open := slices.DeleteFunc(slices.Clone(l.Holders), closed)
	l.Holders = slices.Concat(open, slices.DeleteFunc(l.Holders, func(c wire.Contact) bool { return !closed(c) }))
	return l
}

// Lease implements [engine.Directory].
func (s swarm) Lease(ctx context.Context, arbiter wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	var reply *wire.ReplyLease
	if err := s.relay(ctx, arbiter, m, wire.Into(&reply)); err != nil {
		return nil, err
	}
	reply.Listing = s.openFirst(reply.Listing)
	if reply.Ruling == wire.Listed {
		s.preconnectRunnerUp(reply.Listing)
	}
	return reply, nil
}

// Publish implements [engine.Directory].
func (s swarm) Publish(ctx context.Context, l wire.Listing) {
	if allowed := s.platform.Spend(len(l.Body)); !allowed {
		l.Body = nil
	}
	s.tell(ctx, &wire.HandoverFMD{Listing: l})
}

// Announce implements [engine.Directory]. A node has given the body, if it is one
// that travels with the FMD, so that is not sent back.
func (s swarm) Announce(ctx context.Context, l wire.Listing) {
	s.Publish(ctx, wire.Listing{FMD: l.FMD})
}

// Withdraw implements [engine.Directory].
func (s swarm) Withdraw(ctx context.Context, f *fmd.FMD) {
	s.tell(ctx, &wire.Announce{Key: f.Key, Gone: true})
}

// Witness implements [engine.Directory]. The node is not trusted with the query,
// so it is sealed to each witness. Failing that, and among members, the node sees
// one that has neither cookie nor body.
func (s swarm) Witness(ctx context.Context, q *policy.Query, instead bool) (l wire.Listing, err error) {
	if instead { // This model always fetches for itself.
		return l, wire.ErrNoWitness
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	patience := 2 * max(s.site.Wait, nodeTimeout)
	silence := time.AfterFunc(patience, cancel)
	defer silence.Stop()

	m := &wire.Witness{Fetch: q.Fetch}
	secret := q.Fetch.Header.Has("cookie") || len(q.Fetch.Body) > 0
	if secret || !q.Route.Members {
		boxes, err := s.seal(ctx, m)
		switch {
		case len(boxes) > 0:
			m = &wire.Witness{Boxes: boxes, Key: q.Key}
		case err != nil:
			return l, err
		case secret:
			return l, errInsecure
		}
	}
	err = s.ask(ctx, m, wire.Witnessed(&l.FMD, func() { silence.Reset(patience) }))
	return l, err
}

// seal returns no boxes and no error if the platform cannot seal.
func (v *Visitor) seal(ctx context.Context, m *wire.Witness) (boxes []wire.Box, err error) {
	var reply *wire.Witnesses
	if err := v.ask(ctx, &wire.Witnesses{}, wire.Into(&reply)); err != nil {
		return nil, err
	}
	err = wire.ErrNoWitness
	for _, proof := range reply.Proofs[:min(len(reply.Proofs), wire.MaxContacts)] {
		if proof.Valid(v.site, v.platform.Now()) {
			err = nil
			if sealed, err := v.platform.Seal(proof.BoxKey, wire.Append(nil, m)); err == nil {
				boxes = append(boxes, wire.Box{Witness: proof.Witness.ID, Sealed: sealed})
			}
		}
	}
	return boxes, err
}
