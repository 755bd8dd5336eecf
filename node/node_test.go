package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
	"github.com/crowdcache/crowdcache/internal/swarm/walk"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestMain(m *testing.M) { swarmtest.Main(m) }

// A mesh is nodes on loopback that joined through the first.
type mesh struct {
	t      *testing.T
	site   *site.Site
	key    ed25519.PrivateKey
	origin *swarmtest.Origin
	body   []byte
	nodes  []*Node
	// listen, if set, is where the next nodes listen.
	listen string
	// wrap, if set, goes round the next nodes' hosts.
	wrap func(host.Host) host.Host
}

func newMesh(t *testing.T, size int, route string) *mesh {
	body := swarmtest.Random(5 * chunk.Size)
	return meshAround(t, size, route, body, swarmtest.Static(body))
}

func meshAround(t *testing.T, size int, route string, body []byte, origin http.HandlerFunc) *mesh {
	m := &mesh{t: t, body: body}
	var public string
	m.key, public = swarmtest.Key()
	m.origin = swarmtest.NewOrigin(t, false, origin)
	m.site = swarmtest.Site(t, fmt.Sprintf(`{"site": "a", "keys": [%q], "waitMs": 8000, "leaseWaitMs": 30000,
		"routes": [{"match": "%s/*", %s}]}`, public, m.origin.URL, route))
	for range size {
		m.add(nil)
	}
	// kad-dht checks a newcomer in the background before it routes to it.
	swarmtest.Eventually(t, "every node is in another's table", func() bool {
		return size < 2 || !slices.ContainsFunc(m.nodes, func(n *Node) bool {
			return !slices.ContainsFunc(m.nodes, func(other *Node) bool { return other.routing.Has(n.id()) })
		})
	})
	return m
}

func (m *mesh) add(key ed25519.PrivateKey, options ...func(*Config)) *Node {
	identity, _ := swarmtest.Key()
	var h host.Host
	h, err := p2p.NewHost(p2p.Config{Identity: identity, Listen: []string{cmp.Or(m.listen, swarmtest.Loopback)}, Refusals: refusal.NewCounter(slog.Default())})
	swarmtest.Must(m.t, err)
	if m.wrap != nil {
		h = m.wrap(h)
	}
	s, _ := store.Open(new(store.Memory), 64<<20)
	cfg := Config{
		Host: h, Site: m.site, Store: s, Key: key, UploadLimit: 1 << 30, Count: func(policy.Source, int64) {},
		Origin: nethttp.Origin{RoundTripper: m.origin.Client().Transport}, Log: slog.New(slog.NewTextHandler(m.t.Output(), nil)),
	}
	if len(m.nodes) > 0 {
		cfg.Bootstrap = []peer.AddrInfo{*host.InfoFromHost(m.nodes[0].cfg.Host)}
	}
	for _, option := range options {
		option(&cfg)
	}
	n, err := New(cfg)
	swarmtest.Must(m.t, err)
	n.Join()
	m.t.Cleanup(func() { stop(n) })
	<-n.joiner.Tried()
	if len(m.nodes) > 0 {
		swarmtest.Must(m.t, n.routing.Refresh())
	}
	m.nodes = append(m.nodes, n)
	return n
}

func (n *Node) id() peer.ID { return n.cfg.Host.ID() }

// own returns the swarm as the node's engine uses it.
func (n *Node) own() *swarm {
	return &swarm{self: n.self, listings: n.listings, lookup: n.lookup, transfer: n.transfer, witnesses: n.witnesses}
}

func stop(n *Node) {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	_, _ = n.Close(now), n.cfg.Host.Close()
}

// nearest orders the nodes by their distance from a target.
func (m *mesh) nearest(target []byte) []*Node {
	return slices.SortedFunc(slices.Values(m.nodes), func(a, b *Node) int {
		return map[bool]int{true: -1, false: 1}[kbucket.Closer(a.id(), b.id(), string(target))]
	})
}

func (m *mesh) request() *policy.Request {
	return &policy.Request{Method: "GET", URL: m.origin.URL + "/a", Header: policy.Header{"cookie": {"lang=secret"}}}
}

func (m *mesh) query() *policy.Query {
	q, _ := policy.Match(m.site, m.request())
	return q
}

func (m *mesh) read(n *Node, want policy.Source) {
	m.t.Helper()
	answer, err := n.engine.Do(m.t.Context(), m.request())
	swarmtest.Must(m.t, err)
	body, err := io.ReadAll(answer.Response.Body)
	answer.Response.Body.Close()
	if err != nil || !bytes.Equal(body, m.body) || (answer.Source == policy.FromOrigin) != (want == policy.FromOrigin) {
		m.t.Errorf("read %d bytes with %+v, %v; want them from %s", len(body), answer.Outcome, err, want)
	}
	n.engine.Flush(m.t.Context())
}

func TestHandoverGoesToTheThreeNearestAndIsFoundByCID(t *testing.T) {
	m := newMesh(t, 22, `"trust": "members"`) // More than a bucket holds.
	key := m.query().Key
	publisher := m.nearest(key.Multihash())[21]
	m.read(publisher, policy.FromOrigin)

	for rank, n := range m.nearest(key.Multihash()) {
		if _, listed := n.listings.Get("", &wire.Want{Key: key, Unsigned: true}); listed != (rank < walk.Replication) {
			t.Errorf("node %d from the key lists it: %v", rank, listed)
		}
	}
	for i, id := range chunk.Describe(m.body).IDs {
		for rank, n := range m.nearest(id.CID()) {
			if has := n.cfg.Store.Has(id); n != publisher && has != (rank < walk.Replication) {
				t.Errorf("node %d from chunk %d has it: %v", rank, i, has)
			}
		}
	}

	stop(publisher)
	m.nodes = slices.DeleteFunc(m.nodes, func(n *Node) bool { return n == publisher })
	m.read(m.add(nil), policy.FromNode)
	m.origin.Expect(t, 1)
}

func TestEveryReaderBecomesAHolder(t *testing.T) {
	body := swarmtest.Random(wire.MaxHandover + 1) // Or a reader may have been handed all of it.
	m := meshAround(t, 6, `"trust": "members"`, body, swarmtest.Static(body))
	nodes := m.nearest(m.query().Key.Multihash())
	for i, n := range nodes[3:] {
		m.read(n, map[bool]policy.Source{true: policy.FromOrigin}[i == 0])
	}
	var holders []wire.Contact
	for _, n := range nodes { // A reader lists itself where it found the listing, which may have spilt outward.
		l, _ := n.listings.Get("", &wire.Want{Key: m.query().Key, Unsigned: true})
		holders = append(holders, l.Holders...)
	}
	for _, n := range nodes[3:] {
		if !slices.ContainsFunc(holders, wire.Is(wire.PeerID(n.id()))) {
			t.Errorf("%s is not among the %d holders", n.id(), len(holders))
		}
	}
}

func TestANodeChecksAnFMDBeforeListingIt(t *testing.T) {
	m := newMesh(t, 1, `"trust": "signed"`)
	var from *Node
	to := m.nodes[0]
	foreign, _ := swarmtest.Key()
	good := func() wire.Listing {
		f := &fmd.FMD{Status: 200, Body: chunk.Describe([]byte("body")), Made: time.Now().Add(-time.Minute), Expires: time.Now().Add(time.Hour)}
		swarmtest.Must(t, f.Sign(m.key))
		return wire.Listing{FMD: f, Body: []byte("body"), Holders: []wire.Contact{{ID: "somebody else"}, from.self.Contact()}}
	}
	for name, spoil := range map[string]func(*wire.Listing){
		"no FMD":         func(l *wire.Listing) { l.FMD = nil },
		"changed":        func(l *wire.Listing) { l.FMD.Status = 404 },
		"foreign signer": func(l *wire.Listing) { _ = l.FMD.Sign(foreign) },
		"expired":        func(l *wire.Listing) { l.FMD.Expires = time.Now(); _ = l.FMD.Sign(m.key) },
		"post-dated":     func(l *wire.Listing) { l.FMD.Made = time.Now().Add(30 * time.Minute); _ = l.FMD.Sign(m.key) },
		"another body":   func(l *wire.Listing) { l.Body = []byte("ydob") },
	} {
		from = m.add(nil) // The last may be shunned.
		l := good()
		spoil(&l)
		err := from.client.Tell(t.Context(), to.self.Contact(), &wire.HandoverFMD{Listing: l})
		if _, listed := to.listings.Get("", &wire.Want{Unsigned: true}); listed || fmt.Sprint(err) != "refused: invalid" {
			t.Errorf("%s: listed %v, %v", name, listed, err)
		}
		// Only these two cannot be put down to a wrong clock or site file.
		if lie := name == "changed" || name == "another body"; to.server.Admit(wire.PeerID(from.id()), &wire.RequestFMD{}) == lie {
			t.Errorf("%s: shunned %v", name, !lie)
		}
	}
	from = m.add(nil)
	swarmtest.Must(t, from.client.Tell(t.Context(), to.self.Contact(), &wire.HandoverFMD{Listing: good()}))
	if l, _ := to.listings.Get("", &wire.Want{}); len(l.Holders) != 1 || l.Holders[0].ID != wire.PeerID(from.id()) {
		t.Errorf("the holders are %v, want the sender alone", l.Holders)
	}
}

func TestAMessageFromALaterReleaseIsRefusedPolitely(t *testing.T) {
	m := newMesh(t, 2, `"trust": "signed"`)
	s, err := m.nodes[1].cfg.Host.NewStream(t.Context(), m.nodes[0].id(), wire.Protocol)
	swarmtest.Must(t, err)
	defer s.Close()
	_, err = s.Write([]byte{0, 0, 0, 1, 200})
	swarmtest.Must(t, err)
	if reply, err := wire.Read(s); fmt.Sprint(reply) != "refused: unsupported" {
		t.Errorf("got %v, %v", reply, err)
	}
}

// tapped is a stream whose incoming bytes are copied.
type tapped struct {
	network.Stream
	tap func([]byte)
}

func (s tapped) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.tap(p[:n])
	return n, err
}

func TestOnlyAProvenWitnessSeesTheQuery(t *testing.T) {
	m := newMesh(t, 5, `"cookies": ["lang"]`)
	var mu sync.Mutex
	heard := map[*Node][]byte{}
	foreign, _ := swarmtest.Key()
	m.add(foreign, func(cfg *Config) { // an impostor, by whose own site file its proof holds
		own := *cfg.Site
		own.Keys = append(slices.Clone(own.Keys), foreign.Public().(ed25519.PublicKey))
		cfg.Site = &own
	})
	witness := m.add(m.key)
	for _, n := range m.nodes {
		n.cfg.Host.SetStreamHandler(wire.Protocol, func(s network.Stream) {
			n.server.ServeStream(tapped{s, func(p []byte) {
				mu.Lock()
				defer mu.Unlock()
				heard[n] = append(heard[n], p...)
			}})
		})
	}
	m.nodes[1].witnesses.Advertise(t.Context()) // This meets the impostor.
	m.read(m.nodes[1], policy.FromOrigin)
	m.read(m.nodes[2], policy.FromNode)

	mu.Lock()
	defer mu.Unlock()
	for i, n := range m.nodes {
		for _, secret := range []string{"lang=secret", m.origin.URL} {
			if got := bytes.Contains(heard[n], []byte(secret)); got != (n == witness) {
				t.Errorf("node %d heard %s: %v", i, secret, got)
			}
		}
	}
}

func TestAWalkGoesRoundASilentNode(t *testing.T) {
	m := newMesh(t, 6, `"trust": "members"`)
	nodes := m.nearest(m.query().Key.Multihash())
	nodes[0].cfg.Host.SetStreamHandler(wire.Protocol, func(s network.Stream) {
		_, _ = io.Copy(io.Discard, s)
		_ = s.Reset()
	})
	arbiters, err := nodes[5].own().Find(t.Context(), &wire.Want{Key: m.query().Key}, nil)
	swarmtest.Must(t, err)
	for i, want := range nodes[1:4] {
		if arbiters[i].ID != wire.PeerID(want.id()) {
			t.Errorf("arbiter %d is not the next nearest node", i)
		}
	}
}

func TestWaitersMoveOnTogetherWhenTheArbiterDies(t *testing.T) {
	body, fetching := swarmtest.Random(5*chunk.Size), make(chan struct{})
	var calls atomic.Int64
	m := meshAround(t, 8, `"trust": "members"`, body, func(w http.ResponseWriter, r *http.Request) {
		if calls.Add(1) == 1 {
			close(fetching)
			<-r.Context().Done()
		}
		swarmtest.Static(body)(w, r)
	})
	// The arbiter is also the one who fetches.
	nodes := m.nearest(m.query().Key.Multihash())
	var wg sync.WaitGroup
	wg.Go(func() { _, _ = nodes[0].engine.Do(t.Context(), m.request()) })
	<-fetching
	for _, n := range nodes[1:] {
		wg.Go(func() {
			answer, err := n.engine.Do(t.Context(), m.request())
			if err != nil {
				t.Error(err)
				return
			}
			defer answer.Response.Body.Close()
			if body, _ := io.ReadAll(answer.Response.Body); !bytes.Equal(body, m.body) {
				t.Error("a wrong body")
			}
		})
	}
	time.Sleep(200 * time.Millisecond) // Most are waiting by now; the count holds either way.
	swarmtest.Must(t, nodes[0].cfg.Host.Close())
	stop(nodes[0])
	wg.Wait()
	m.origin.Expect(t, 2)
}
