package browser

import (
	"context"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
)

const (
	minPoll = 50 * time.Millisecond
	// witnessSilence is how long a witness may take between two signs of life.
	witnessSilence = 10 * time.Second
	// offerLanes is how many of a first page's files are offered at once.
	offerLanes = 6
)

// misses gets into the swarm what a browser has had from the origin. It is safe for concurrent use.
type misses struct {
	*Browser
	passedBy sync.Map // of keys whose response could not be shared
	// The engine's script is loaded once, and the witnesses' proofs with it. loaded is closed then.
	loading sync.Once
	loaded  chan struct{}
	proofs  []wire.Proof
}

// A lease is a browser's turn to fetch a key for everybody. A nil one is no turn.
type lease struct{ ending chan wire.LeaseAction }

func (l *lease) end(action wire.LeaseAction) {
	if l != nil {
		l.ending <- action
	}
}

// queue asks for a key's lease, and while another peer has it, waits for that peer's listing.
func (b *Browser) queue(ctx context.Context, key digest.Key, arbiters []wire.Contact) (*reception, *lease) {
	found := new(reception)
	if len(arbiters) == 0 {
		return found, nil
	}
	m := &wire.Lease{Want: wire.Want{Key: key}}
	for allowed := b.site.Wait / 2; ; {
		var reply *wire.ReplyLease
		if err := b.node.ask(ctx, relay(arbiters[0], m), allowed, wire.Into(&reply)); err != nil {
			return found, nil
		}
		term := time.Duration(reply.TermMs) * time.Millisecond
		switch reply.Ruling {
		case wire.Granted:
			return found, b.holdLease(arbiters[0], m.Want, term)
		case wire.Listed:
			_, _ = found.take(b, &wire.ReplyFMD{Listing: reply.Listing}, false) // With an error it has no FMD.
			return found, nil
		case wire.Passed:
			return found, nil
		}
		m.Action, allowed = wire.Await, term+b.site.Wait/2
	}
}

func (b *Browser) holdLease(arbiter wire.Contact, want wire.Want, term time.Duration) *lease {
	l := &lease{ending: make(chan wire.LeaseAction, 1)}
	b.tasks.Go(func(ctx context.Context) {
		limit := time.After(b.site.LeaseWait)
		m := &wire.Lease{Want: want}
		for pause := 4 * minPoll; m.Action == wire.Take && ctx.Err() == nil; pause *= 2 {
			select {
			case m.Action = <-l.ending:
			case <-limit:
				m.Action = wire.Pass
			case <-time.After(min(pause, term/3)):
			}
			_ = b.node.ask(ctx, relay(arbiter, m), term, wire.Into(new(*wire.ReplyLease))) // If it is lost, the lease lapses.
		}
	})
	return l
}

func (m *misses) passes(key digest.Key) bool {
	_, passes := m.passedBy.Load(key)
	return passes
}

// fetch answers from the origin, and publishes behind that.
func (m *misses) fetch(ctx context.Context, q *policy.Query, turn *lease, why purpose, header ...string) ([][]byte, error) {
	resp, err := m.web.get(ctx, q.Fetch.URL, why, append(header, policy.KeyHeader, q.Key.String())...)
	switch {
	case err != nil:
		turn.end(wire.Release)
		return nil, err
	case !m.shareable(q, resp):
		turn.end(wire.Pass)
	default:
		m.tasks.Go(func(ctx context.Context) { m.publish(ctx, q, resp.body, turn) })
	}
	return resp.body.chunks, nil
}

func (m *misses) shareable(q *policy.Query, resp *response) bool {
	header := nethttp.Lower(resp.header)
	delete(header, "content-encoding")
	_, objection := q.Describe(200, header, time.Now(), time.Now())
	if objection != "" {
		m.passedBy.Store(q.Key, true)
	}
	return objection == ""
}

// publish has a witness fetch a query, and keeps the browser's own bytes if they agree.
func (m *misses) publish(ctx context.Context, q *policy.Query, body *object, turn *lease) {
	f, err := m.askWitness(ctx, q)
	if err != nil {
		turn.end(wire.Pass)
		return
	}
	turn.end(wire.Release)
	if adopted := m.adopt(q, f, body); adopted {
		m.uploads.announce(f)
	}
}

func (m *misses) askWitness(ctx context.Context, q *policy.Query) (f *fmd.FMD, err error) {
	m.loading.Do(func() { m.tasks.Go(m.loadEngine) })
	if !await(ctx, m.loaded) || len(m.proofs) == 0 {
		return nil, wire.ErrNoWitness
	}
	proof := m.proofs[0]
	sealed, err := box.Seal(proof.BoxKey, wire.Append(nil, &wire.Witness{Fetch: q.Fetch}))
	if err != nil {
		return nil, err
	}
	request := &wire.Witness{Boxes: []wire.Box{{Witness: proof.Witness.ID, Sealed: sealed}}, Key: q.Key}
	if err := m.node.ask(ctx, request, witnessSilence, wire.Witnessed(&f, func() {})); err != nil {
		return nil, err
	}
	return m.world.checker.fmd(m.site, f)
}

func (m *misses) loadEngine(ctx context.Context) {
	defer close(m.loaded)
	if _, err := m.web.get(ctx, m.shim.Engine, fetching); err != nil {
		return
	}
	var reply *wire.Witnesses
	if err := m.node.ask(ctx, &wire.Witnesses{}, witnessSilence, wire.Into(&reply)); err == nil {
		m.proofs = reply.Proofs
	}
}

func (m *misses) adopt(q *policy.Query, f *fmd.FMD, body *object) bool {
	same := f.Body.Equal(body.list)
	if same {
		m.uploads.keep(whole{fmd: f, chunks: body.chunks}, q.Route.Serves)
	}
	return same
}

// offerAll makes the browser a holder of what is in its HTTP cache. It needs only the FMDs.
func (m *misses) offerAll(ctx context.Context, urls []string) {
	var lanes sync.WaitGroup
	for lane := range offerLanes {
		lanes.Go(func() {
			for i := lane; i < len(urls); i += offerLanes {
				m.offer(ctx, urls[i])
			}
		})
	}
	lanes.Wait()
}

func (m *misses) offer(ctx context.Context, url string) {
	q := m.query(url)
	if q == nil {
		return
	}
	own, isHeld := m.uploads.own(q.Key)
	resp, _ := m.web.cached(url)
	if isHeld && own.fmd.Fresh(time.Now()) || resp == nil || !m.shareable(q, resp) {
		return
	}
	if near := m.amongNeighbours(ctx, q.Key, 0); near != nil {
		m.adopt(q, near.fmd, resp.body)
		return
	}
	found, err := m.atNode(ctx, q.Key, 0)
	switch {
	case err != nil:
	case found.fmd == nil:
		m.publish(ctx, q, resp.body, nil)
	case m.adopt(q, found.fmd, resp.body):
		m.uploads.announce(found.fmd)
	}
}
