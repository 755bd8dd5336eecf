package node

import (
	"bytes"
	"compress/flate"
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
	"github.com/crowdcache/crowdcache/internal/tools/visitor"
)

// A textMesh shares a style sheet, and counts the bytes between its nodes.
type textMesh struct {
	*mesh
	moved atomic.Int64
}

func newTextMesh(t *testing.T, route string) *textMesh {
	var body []byte
	for i := 0; len(body) < 5*chunk.Size-100; i++ {
		body = fmt.Appendf(body, ".row-%d { margin: 0 auto; display: block; }\n", i)
	}
	m := &textMesh{mesh: meshAround(t, 0, route, body, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/css; charset=utf-8")
		swarmtest.Static(body)(w, r)
	})}
	m.wrap = func(h host.Host) host.Host { return meteredHost{h, &m.moved} }
	return m
}

// expectFraction fails the test unless a step moves the body once, compressed.
func (m *textMesh) expectFraction(what string, moved *atomic.Int64, step func()) {
	m.t.Helper()
	before := moved.Load()
	step()
	if got := int(moved.Load() - before); got < len(m.body)/50 || got > len(m.body)/5 {
		m.t.Errorf("%s: %d bytes for a body of %d", what, got, len(m.body))
	}
}

func (m *textMesh) wholeRun(deflate bool) *wire.RequestChunk {
	return &wire.RequestChunk{Key: m.query().Key, IDs: chunk.Describe(m.body).IDs, Deflate: deflate}
}

// expectBody fails the test unless the replies are the body, all of them compressed or none.
func (m *textMesh) expectBody(what string, chunks []*wire.ReplyChunk, compressed bool) {
	m.t.Helper()
	var body []byte
	for _, c := range chunks {
		data, err := deflate.Plain(c.Data, c.Deflated)
		if err != nil || (len(c.Deflated) > 0) != compressed {
			m.t.Errorf("%s: %d bytes plain and %d compressed, %v", what, len(c.Data), len(c.Deflated), err)
		}
		body = append(body, data...)
	}
	if !bytes.Equal(body, m.body) {
		m.t.Errorf("%s: a wrong body of %d bytes", what, len(body))
	}
}

type meteredHost struct {
	host.Host
	moved *atomic.Int64
}

func (h meteredHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	if id != wire.Protocol {
		h.Host.SetStreamHandler(id, handle)
		return
	}
	h.Host.SetStreamHandler(id, func(s network.Stream) { handle(meteredStream{s, h.moved}) })
}

type meteredStream struct {
	network.Stream
	moved *atomic.Int64
}

func (s meteredStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.moved.Add(int64(n))
	return n, err
}

func (s meteredStream) Write(p []byte) (int, error) {
	s.moved.Add(int64(len(p)))
	return s.Stream.Write(p)
}

// intercept has a node's requests go through a function, which may change one, or answer it itself.
func intercept(n *Node, instead func(wire.Message) wire.Message) {
	n.cfg.Host.SetStreamHandler(wire.Protocol, func(s network.Stream) {
		defer s.Close()
		reply := func(m wire.Message) error { return wire.Write(s, m) }
		m, err := wire.Read(s)
		if err != nil {
			return
		}
		if answer := instead(m); answer != nil {
			_ = reply(answer)
			return
		}
		if err := n.server.Dispatch(n.tasks.Context(), wire.Contact{ID: wire.PeerID(s.Conn().RemotePeer())}, m, reply); err != nil {
			_ = reply(wire.RefusalFor(err))
		}
	})
}

// chunks returns the n replies to a request.
func (b *tab) chunks(m wire.Message, n int) (chunks []*wire.ReplyChunk) {
	b.t.Helper()
	swarmtest.Must(b.t, b.Ask(b.t.Context(), m, wire.Each(n, func(c *wire.ReplyChunk) error {
		chunks = append(chunks, c)
		return nil
	})))
	return chunks
}

func relayTo(to wire.Contact, m wire.Message) *wire.Relay {
	return &wire.Relay{To: to, Message: wire.Append(nil, m)}
}

// endless returns DEFLATE that is shorter than a chunk, yields 16 MB, and has no last block.
func endless() []byte {
	var deflated bytes.Buffer
	w, _ := flate.NewWriter(&deflated, flate.DefaultCompression)
	_, _ = w.Write(make([]byte, 16<<20))
	_ = w.Flush()
	return deflated.Bytes()
}

func TestTextIsCompressedBetweenNodes(t *testing.T) {
	m := newTextMesh(t, `"trust": "members"`)
	publisher, taker := m.add(nil), m.add(nil)
	swarmtest.Eventually(t, "they know each other", func() bool { return publisher.routing.Has(taker.id()) })
	m.expectFraction("handed over", &m.moved, func() { m.read(publisher, policy.FromOrigin) })
	if taker.engine.Offer(m.query().Key) == nil {
		t.Error("the other node has not kept it")
	}
	if uploaded := publisher.Stats().Uploaded; uploaded == 0 || uploaded > m.moved.Load() {
		t.Errorf("it counts %d bytes uploaded, of %d on the wire", uploaded, m.moved.Load())
	}

	reader, replica, locator := m.add(nil), m.add(nil), m.add(nil)
	m.expectFraction("read", &m.moved, func() { m.read(reader, policy.FromNode) })
	m.expectFraction("replicated", &m.moved, func() {
		if replica.engine.Replicate(t.Context(), m.query().Key, m.site.Routes[0]).FMD == nil {
			t.Error("no replica was taken")
		}
	})
	m.expectFraction("located", &m.moved, func() {
		for i, id := range m.wholeRun(false).IDs {
			data, err := locator.own().Locate(t.Context(), &wire.RequestChunk{Key: m.query().Key, First: i, IDs: []chunk.ID{id}})
			if err != nil || id.Verify(data) != nil {
				t.Errorf("chunk %d: %d bytes, %v", i, len(data), err)
			}
		}
	})
	m.origin.Expect(t, 1)
}

func TestABrowserGetsTextCompressedOnlyIfItAsks(t *testing.T) {
	m := newTextMesh(t, `"trust": "members"`)
	holder := m.add(nil)
	m.read(holder, policy.FromOrigin)
	other := m.add(nil)
	near, far := openTab(t, holder), openTab(t, other)
	for _, asks := range []bool{true, false} {
		run := m.wholeRun(asks)
		before := holder.Stats().Uploaded
		_, following, err := near.find(wire.RequestFMD{Want: m.want(), Chunks: wire.MaxRun, Deflate: asks})
		swarmtest.Must(t, err)
		m.expectBody("after a listing", following, asks)
		sent := 0
		for _, c := range following {
			sent += c.Size()
		}
		if counted := holder.Stats().Uploaded - before; counted != int64(sent) {
			t.Errorf("it sent %d bytes, and counts %d", sent, counted)
		}

		m.expectBody("from its node", near.chunks(relayTo(holder.self.Contact(), run), len(run.IDs)), asks)
		m.expectBody("from another node", far.chunks(relayTo(holder.self.Contact(), run), len(run.IDs)), asks)
		var located []*wire.ReplyChunk
		m.expectFraction("located, between the nodes", &m.moved, func() {
			for i := range run.IDs {
				located = append(located, far.chunks(&wire.RequestChunk{Key: run.Key, First: i, IDs: run.IDs[i : i+1], Deflate: asks}, 1)...)
			}
		})
		m.expectBody("located", located, asks)
	}
}

func TestABrowsersTextIsRelayedCompressed(t *testing.T) {
	m := newTextMesh(t, `"trust": "members"`)
	first := m.add(nil)
	m.read(first, policy.FromOrigin)
	m.visit(first, policy.FromNode)
	swarmtest.Eventually(t, "it is listed", func() bool { return m.browsersListed() == 1 })
	first.cfg.Store.Delete(m.query().Key)
	reader := m.add(nil)
	m.expectFraction("relayed", &m.moved, func() { m.read(reader, policy.FromPeer) })
	m.origin.Expect(t, 1)
}

func TestABrowserHandsTextOverCompressed(t *testing.T) {
	m := newTextMesh(t, `"trust": "signed"`)
	own, other := m.add(nil), m.add(nil)
	swarmtest.Eventually(t, "they know each other", func() bool { return own.routing.Has(other.id()) })
	f := m.genuine(func(f *fmd.FMD) { f.Header = policy.Header{"content-type": {"text/css"}} }).FMD
	browser := openTab(t, own)
	if err := browser.tell(&wire.HandoverChunk{FMD: f, Deflated: endless()}); fmt.Sprint(err) != "refused: invalid" {
		t.Errorf("a chunk without end: %v", err)
	}
	m.expectFraction("passed on", &m.moved, func() {
		for i := range f.Body.IDs {
			handover := new(deflate.Cache).Handover(&wire.HandoverChunk{FMD: f, Index: i, Data: m.body[i*chunk.Size:][:f.Body.Len(i)]})
			swarmtest.Must(t, browser.tell(&wire.HandoverChunk{FMD: f, Index: i, Deflated: handover.Deflated}))
		}
	})
	if own.engine.Offer(f.Key) == nil || other.engine.Offer(f.Key) == nil {
		t.Error("a node lacks it")
	}
}

func TestANodeCompressesAChunkOnceForAllReaders(t *testing.T) {
	m := newTextMesh(t, `"trust": "members"`)
	n := m.add(nil)
	m.read(n, policy.FromOrigin)
	copies := map[*byte]bool{}
	for _, reader := range []wire.PeerID{"a", "b", "c"} {
		swarmtest.Must(t, n.transfer.Serve(t.Context(), wire.Contact{ID: reader}, m.wholeRun(true), func(reply wire.Message) error {
			copies[&reply.(*wire.ReplyChunk).Deflated[0]] = true
			return nil
		}))
	}
	if want := len(m.wholeRun(true).IDs); len(copies) != want {
		t.Errorf("%d chunks were compressed %d times", want, len(copies))
	}
}

func TestAPeerWhoseChunkInflatesWithoutEndIsShunned(t *testing.T) {
	bomb := endless()
	t.Run("served", func(t *testing.T) {
		m := newTextMesh(t, `"trust": "members", "reshare": false`)
		holder := m.add(nil)
		m.read(holder, policy.FromOrigin)
		intercept(holder, func(request wire.Message) wire.Message {
			if _, ok := request.(*wire.RequestChunk); ok {
				return &wire.ReplyChunk{Deflated: bomb}
			}
			return nil
		})
		reader := m.add(nil)
		m.read(reader, policy.FromOrigin)
		if role := reader.Role(holder.id()); role != "shunned" {
			t.Errorf("its role is %q", role)
		}
	})
	t.Run("handed over", func(t *testing.T) {
		m := newTextMesh(t, `"trust": "signed"`)
		from, to := m.add(nil), m.add(nil)
		err := from.client.Tell(t.Context(), to.self.Contact(), &wire.HandoverChunk{FMD: m.genuine(func(*fmd.FMD) {}).FMD, Deflated: bomb})
		if role := to.Role(from.id()); fmt.Sprint(err) != "refused: invalid" || role != "shunned" {
			t.Errorf("got %v, and its role is %q", err, role)
		}
	})
}

func TestANodeThatKnowsNoCompressionIsHandedPlainChunks(t *testing.T) {
	m := newTextMesh(t, `"trust": "signed"`)
	publisher, taker := m.add(nil), m.add(nil)
	swarmtest.Eventually(t, "they know each other", func() bool { return publisher.routing.Has(taker.id()) })
	var wasted atomic.Int64
	intercept(taker, func(request wire.Message) wire.Message {
		if handover, ok := request.(*wire.HandoverChunk); ok && handover.Deflated != nil {
			handover.Deflated = nil
			wasted.Add(1)
		}
		return nil
	})
	f := m.genuine(func(f *fmd.FMD) { f.Header = policy.Header{"content-type": {"text/css"}} }).FMD
	for i := range f.Body.IDs {
		publisher.own().HandOver(t.Context(), &wire.HandoverChunk{FMD: f, Index: i, Data: m.body[i*chunk.Size:][:f.Body.Len(i)]}, false)
	}
	if taker.engine.Offer(f.Key) == nil || wasted.Load() != 1 || taker.Role(publisher.id()) == "shunned" {
		t.Errorf("after %d compressed chunks it lacks the body, or the publisher is shunned", wasted.Load())
	}
}

// versionless is a page whose node states no version.
type versionless struct{ *page }

func (p versionless) Dial(context.Context, string) (link.Conn, error) {
	return versionlessConn{attach(p.node)}, nil
}

type versionlessConn struct{ link.Conn }

func (c versionlessConn) Receive() ([]byte, error) {
	const head = 2 // the operation, and a number under 128
	packet, err := c.Conn.Receive()
	if err != nil {
		return nil, err
	}
	m, _ := wire.Decode(packet[head:])
	if welcome, ok := m.(*wire.Welcome); ok {
		welcome.Version = 0
		return wire.Append(packet[:head:head], welcome), nil
	}
	return packet, nil
}

func TestABrowserRelaysPlainThroughANodeOfNoVersion(t *testing.T) {
	m := newTextMesh(t, `"trust": "members"`)
	n := m.add(nil)
	m.read(n, policy.FromOrigin)
	copies, _ := store.Open(new(store.Memory), 1<<20)
	v := visitor.New(m.site, copies, []string{"node"}, versionless{&page{Origin: n.cfg.Origin, node: n}})
	t.Cleanup(v.Close)
	m.readAs(v, policy.FromNode)
	swarmtest.Eventually(t, "it is listed", func() bool { return m.browsersListed() == 1 })

	asker, run := openTab(t, n), m.wholeRun(true)
	holder := wire.Contact{ID: asker.hello(wire.Hello{}).Neighbour, Browser: true}
	m.expectBody("relayed", asker.chunks(relayTo(holder, run), len(run.IDs)), false)
}
