package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/box"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/visitor"
)

// A page is a visitor's platform in Go, with no WebRTC. The tests under web/ have
// real browsers; this puts the same code under the race detector.
type page struct {
	engine.Origin
	node *Node

	mu   sync.Mutex
	sent []byte // to its node
}

type recorded struct {
	link.Conn
	page *page
}

func (r recorded) Send(packet []byte) error {
	r.page.mu.Lock()
	r.page.sent = append(r.page.sent, packet...)
	r.page.mu.Unlock()
	return r.Conn.Send(packet)
}

func attach(n *Node) link.Conn {
	browser, node := swarmtest.Pipe()
	go n.Attach(node)
	return browser
}

func (p *page) Dial(context.Context, string) (link.Conn, error) {
	return recorded{attach(p.node), p}, nil
}

func (*page) Connect(context.Context, wire.PeerID) (link.Conn, error) {
	return nil, errors.ErrUnsupported
}
func (*page) Seal(to, message []byte) ([]byte, error) { return box.Seal(to, message) }

func (*page) Now() time.Time                { return time.Now() }
func (*page) Warn(error)                    {}
func (*page) Count(policy.Source, int64)    {}
func (*page) Attached(string, int)          {}
func (*page) Direct() bool                  { return false }
func (*page) Signalled(wire.PeerID, string) {}
func (*page) Uploads() bool                 { return true }
func (*page) Spend(int) bool                { return true }

// visit has a new browser read the object, and stay.
func (m *mesh) visit(n *Node, want policy.Source) (*visitor.Visitor, *page) {
	m.t.Helper()
	p := &page{Origin: n.cfg.Origin, node: n}
	copies, _ := store.Open(new(store.Memory), 64<<20)
	v := visitor.New(m.site, copies, []string{"node"}, p)
	m.t.Cleanup(v.Close)
	m.readAs(v, want)
	return v, p
}

func (m *mesh) readAs(v *visitor.Visitor, want policy.Source) {
	m.t.Helper()
	answer, err := v.Do(m.t.Context(), m.request())
	swarmtest.Must(m.t, err)
	defer answer.Response.Body.Close()
	if body, err := io.ReadAll(answer.Response.Body); err != nil || !bytes.Equal(body, m.body) || answer.Source != want {
		m.t.Errorf("read %d bytes with %+v, %v; want them from %s", len(body), answer.Outcome, err, want)
	}
}

func (m *mesh) browsersListed() int {
	key := m.query().Key
	l, _ := m.nearest(key.Multihash())[0].listings.Get("", &wire.Want{Key: key, Unsigned: true})
	return len(slices.DeleteFunc(l.Holders, func(c wire.Contact) bool { return !c.Browser }))
}

func TestABrowsersQueryIsSealedPastItsNode(t *testing.T) {
	m := newMesh(t, 3, `"cookies": ["lang"]`)
	m.add(m.key)
	_, first := m.visit(m.nodes[1], policy.FromOrigin)
	m.visit(m.nodes[2], policy.FromNode)
	m.origin.Expect(t, 2)
	first.mu.Lock()
	defer first.mu.Unlock()
	if bytes.Contains(first.sent, []byte("secret")) || bytes.Contains(first.sent, []byte(m.origin.URL)) {
		t.Error("the node was sent the query")
	}
}

func TestABrowserServesThroughItsNodeUntilItLeaves(t *testing.T) {
	body := swarmtest.Random(wire.MaxHandover + 1) // so that no node is handed it
	m := meshAround(t, 4, `"trust": "members"`, body, swarmtest.Static(body))
	m.read(m.nodes[0], policy.FromOrigin)
	v, _ := m.visit(m.nodes[1], policy.FromNode)
	swarmtest.Eventually(t, "it is listed", func() bool { return m.browsersListed() == 1 })

	m.nodes[0].cfg.Store.Delete(m.query().Key)
	m.read(m.nodes[2], policy.FromPeer)
	m.origin.Expect(t, 1)
	v.Close()
	swarmtest.Eventually(t, "it is withdrawn", func() bool { return m.browsersListed() == 0 })
}

func TestABrowserIsNoMember(t *testing.T) {
	m := newMesh(t, 1, `"trust": "members"`)
	n, key, body := m.nodes[0], m.query().Key, []byte("forged")
	browser := link.New(attach(n))
	go func() { _ = browser.Run(t.Context(), nil) }()
	forged := wire.Listing{Body: body, FMD: &fmd.FMD{Key: key, Status: 200, Body: chunk.Describe(body), Made: time.Now(), Expires: time.Now().Add(time.Hour)}}
	relayed := func(m wire.Message) wire.Message {
		return &wire.Relay{To: n.self.Contact(), Message: wire.Append(nil, m)}
	}
	for _, request := range []wire.Message{
		&wire.HandoverFMD{Listing: forged},
		&wire.HandoverChunk{FMD: forged.FMD, Data: body},
		relayed(&wire.HandoverFMD{Listing: forged}),
		relayed(&wire.Lease{Want: wire.Want{Key: key}, Action: wire.Release, Listing: forged}),
	} {
		_ = browser.Ask(t.Context(), request, func(wire.Message) error { return wire.ErrDone })
		_, stored := n.cfg.Store.Get(key)
		if _, listed := n.listings.Get("", &wire.Want{Key: key, Unsigned: true}); listed || stored {
			t.Fatalf("%T was taken", request)
		}
	}
}

func TestABrowserCannotChooseWhereItsNodeDials(t *testing.T) {
	m, elsewhere := newMesh(t, 1, `"trust": "signed"`), newMesh(t, 1, `"trust": "signed"`).nodes[0]
	browser := link.New(attach(m.nodes[0]))
	go func() { _ = browser.Run(t.Context(), nil) }()
	err := browser.Ask(t.Context(), &wire.Relay{To: elsewhere.self.Contact(), Message: wire.Append(nil, &wire.Lease{})}, wire.Into(new(*wire.ReplyLease)))
	if peers := elsewhere.cfg.Host.Network().Peers(); err == nil || !slices.Equal(peers, []peer.ID{}) {
		t.Errorf("got %v, and %v connected", err, peers)
	}
}

func TestANodeSpeaksOnlyForItsOwnBrowsers(t *testing.T) {
	m := newMesh(t, 3, `"trust": "signed"`)
	for i, want := range []string{"<nil>", "refused: invalid"} {
		as := wire.Contact{ID: wire.PeerID(m.nodes[i].id()) + wire.PeerID(make([]byte, wire.TokenSize)), Browser: true}
		if _, err := m.nodes[0].lookup.Lease(t.Context(), as, m.nodes[2].self.Contact(), &wire.Lease{}); fmt.Sprint(err) != want {
			t.Errorf("for a browser of node %d: %v", i, err)
		}
	}
}
