package engine_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/directory"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const (
	testURL = "https://a.example/a"
	members = `"trust": "members"`
	signed  = `"trust": "signed"`
)

// A world is engines around one directory, on synctest's clock. There a wait can
// be checked exactly, and a peer can fail in any way at any moment. So its site file
// keeps the shipped waitMs and leaseWaitMs. The node and root packages test
// the same engine over libp2p and HTTP.
type world struct {
	t     *testing.T
	site  *site.Site
	key   ed25519.PrivateKey
	table *directory.Table
	// purges is everybody's book.
	purges *purge.Book

	// Set these between requests.
	body    []byte
	header  policy.Header
	delay   time.Duration
	respond func(context.Context, policy.Fetch) (*engine.Response, error)
	hung    bool                            // the directory never answers
	finding time.Duration                   // how long a walk takes
	leasing time.Duration                   // how long the arbiter takes to answer
	listing time.Duration                   // how long the directory takes to list anything
	forge   func(wire.Listing) wire.Listing // what the directory does to its answers
	witness *peer

	mu      sync.Mutex
	peers   map[wire.PeerID]*peer
	fetches []policy.Fetch
}

func inWorld(t *testing.T, route string, size int, test func(*testing.T, *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		key, public := swarmtest.Key()
		s := swarmtest.Site(t, fmt.Sprintf(`{"site": "a", "keys": [%q], "routes": [{"match": "https://a.example/*", %s}]}`, public, route))
		purges := new(purge.Book)
		test(t, &world{
			t:      t,
			site:   s,
			key:    key,
			table:  directory.New("", s.LeaseTerm(), purges, s.MostStale),
			purges: purges,
			peers:  map[wire.PeerID]*peer{},
			body:   swarmtest.Random(size),
			header: policy.Header{"cache-control": {"max-age=60"}},
		})
	})
}

func (w *world) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	w.mu.Lock()
	w.fetches = append(w.fetches, f)
	w.mu.Unlock()
	if !task.Sleep(ctx, w.delay) {
		return nil, ctx.Err()
	}
	if w.respond != nil {
		return w.respond(ctx, f)
	}
	return w.response(bytes.NewReader(w.body)), nil
}

func (w *world) response(body io.Reader) *engine.Response {
	return &engine.Response{Status: 200, Header: w.header.Filter(func(string) bool { return true }), Body: io.NopCloser(body)}
}

func (w *world) expectFetches(n int) {
	w.t.Helper()
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.fetches) != n {
		w.t.Fatalf("the origin saw %d requests, want %d", len(w.fetches), n)
	}
}

type peer struct {
	*engine.Engine
	w     *world
	id    wire.PeerID
	store *store.Store

	served atomic.Int64 // chunks
	dead   atomic.Bool  // nothing that it sends arrives
	// tamper, if set, stands between the peer and those it serves.
	tamper func(ctx context.Context, index int, data []byte) ([]byte, error)
}

func (w *world) peer(options ...func(*engine.Config)) *peer {
	w.mu.Lock()
	defer w.mu.Unlock()
	p := &peer{w: w, id: wire.PeerID(fmt.Sprint(len(w.peers)))}
	cfg := engine.Config{
		Site:       w.site,
		Purges:     w.purges,
		Directory:  link{p},
		Holders:    link{p},
		Origin:     w,
		Now:        time.Now,
		Warn:       func(error) {},
		Count:      func(policy.Source, int64) {},
		Uploads:    func() bool { return true },
		SkipsStore: func(*fmd.FMD) bool { return false },
	}
	withStore(new(store.Memory), 64<<20)(&cfg)
	for _, option := range options {
		option(&cfg)
	}
	p.Engine, p.store = engine.New(cfg), cfg.Store
	w.peers[p.id] = p
	w.t.Cleanup(p.Close)
	return p
}

func withStore(blobs store.Blobs, size int64) func(*engine.Config) {
	return func(cfg *engine.Config) { cfg.Store, _ = store.Open(blobs, size) }
}

func (w *world) addWitness() {
	w.witness = w.peer(func(cfg *engine.Config) { cfg.Key, cfg.SiteRun = w.key, true })
}

// holders returns n peers that have read the object.
func (w *world) holders(n int) (peers []*peer) {
	for range n {
		p := w.peer()
		p.get()
		peers = append(peers, p)
	}
	return peers
}

type result struct {
	engine.Answer
	body   []byte
	err    error
	waited time.Duration // for the answer
}

func newRequest() *policy.Request {
	return &policy.Request{Method: "GET", URL: testURL, Header: policy.Header{}}
}

func (p *peer) do(req *policy.Request) (r result) {
	start := time.Now()
	r.Answer, r.err = p.Do(p.w.t.Context(), req)
	r.waited = time.Since(start)
	if !r.Passed() {
		defer r.Response.Body.Close()
		r.body, r.err = io.ReadAll(r.Response.Body)
	}
	return r
}

// get reads the object, checks it, and lets the world settle.
func (p *peer) get() result {
	p.w.t.Helper()
	r := p.do(newRequest())
	p.w.check(r)
	synctest.Wait()
	return r
}

func (w *world) check(r result) {
	w.t.Helper()
	if r.err != nil || !bytes.Equal(r.body, w.body) {
		w.t.Errorf("%+v gave a wrong body of %d bytes, %v", r.Outcome, len(r.body), r.err)
	}
}

func (w *world) expect(r result, source policy.Source, reason policy.Reason) {
	w.t.Helper()
	if want := (policy.Outcome{Source: source, Reason: reason}); r.Outcome != want {
		w.t.Errorf("the outcome is %+v, want %+v", r.Outcome, want)
	}
}

// together has each peer read the object at the same moment.
func (w *world) together(peers ...*peer) []result {
	results := make([]result, len(peers))
	var wg sync.WaitGroup
	for i, p := range peers {
		wg.Go(func() { results[i] = p.do(newRequest()) })
	}
	wg.Wait()
	return results
}

func (w *world) crowd(n int) (peers []*peer) {
	for range n {
		peers = append(peers, w.peer())
	}
	return peers
}

// A link is a peer's way to the rest of the world. It keeps no handed-over chunks.
type link struct{ *peer }

var errGone = errors.New("gone")

func (l link) Find(ctx context.Context, want *wire.Want, accept func(wire.Listing) bool) ([]wire.Contact, error) {
	task.Sleep(ctx, l.w.finding)
	if l.w.hung {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if listing, ok := l.w.table.Get(l.id, want); ok && accept(l.forged(listing)) {
		return nil, nil
	}
	return []wire.Contact{{ID: "arbiter"}}, nil
}

func (l link) forged(listing wire.Listing) wire.Listing {
	if l.w.forge == nil || listing.FMD == nil {
		return listing
	}
	listing.FMD = new(*listing.FMD)
	return l.w.forge(listing)
}

func (l link) Lease(ctx context.Context, _ wire.Contact, m *wire.Lease) (*wire.ReplyLease, error) {
	if l.w.leasing > 0 && !task.Sleep(ctx, l.w.leasing) {
		return nil, ctx.Err()
	}
	switch {
	case l.dead.Load():
		return nil, errGone
	case m.Action == wire.Release || m.Action == wire.Pass:
		l.Publish(ctx, m.Listing)
		l.w.table.Release(l.id, m.Want.Key, m.Action == wire.Pass)
		return &wire.ReplyLease{}, nil
	}
	reply := l.w.table.Lease(ctx, l.id, &m.Want, m.Action == wire.Await)
	reply.Listing = l.forged(reply.Listing)
	return reply, ctx.Err()
}

func (l link) Publish(ctx context.Context, listing wire.Listing) {
	task.Sleep(ctx, l.w.listing)
	if listing.FMD != nil && !l.dead.Load() {
		listing.Holders = []wire.Contact{{ID: l.id}}
		l.w.table.Put(listing)
	}
}

func (l link) Announce(ctx context.Context, listing wire.Listing) { l.Publish(ctx, listing) }

func (l link) Withdraw(_ context.Context, f *fmd.FMD) {
	l.w.table.Announce(wire.Contact{ID: l.id}, &wire.Announce{Key: f.Key, Digest: f.Body.Digest, Signed: f.Signed(),
		Gone: true})
}

func (l link) Witness(ctx context.Context, q *policy.Query, instead bool) (wire.Listing, error) {
	if l.w.witness == nil {
		return wire.Listing{}, errGone
	}
	f, err := l.w.witness.Witness(ctx, &wire.Witness{Fetch: q.Fetch, Instead: instead}, admitAll)
	return wire.Listing{FMD: f, Holders: []wire.Contact{{ID: l.w.witness.id}}}, err
}

func admitAll(string) bool { return true }

func (l link) Chunks(ctx context.Context, holder wire.Contact, m *wire.RequestChunk, deliver func(engine.Piece) error) error {
	l.w.mu.Lock()
	h := l.w.peers[holder.ID]
	l.w.mu.Unlock()
	return h.Serve(l.id, m, func(_ *fmd.FMD, index int, data []byte) (err error) {
		data = slices.Clone(data)
		if h.tamper != nil {
			data, err = h.tamper(ctx, index, data)
			if err != nil {
				return err
			}
		}
		h.served.Add(1)
		return deliver(engine.Piece{Data: data, Source: policy.FromNode})
	})
}

func (link) Prefers(wire.Contact) bool                                  { return true }
func (link) Locate(context.Context, *wire.RequestChunk) ([]byte, error) { return nil, errGone }
func (link) HandOver(context.Context, *wire.HandoverChunk, bool)        {}

// The ways in which a holder goes wrong.

func corrupt(_ context.Context, _ int, data []byte) ([]byte, error) {
	data[0]++
	return data, nil
}

func silent(ctx context.Context, _ int, _ []byte) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func leavesAt(last int) func(context.Context, int, []byte) ([]byte, error) {
	return func(_ context.Context, index int, data []byte) ([]byte, error) {
		if index >= last {
			time.Sleep(time.Millisecond) // The earlier chunks are through by then.
			return nil, errGone
		}
		return data, nil
	}
}
