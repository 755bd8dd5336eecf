package node

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// find returns the reply to a request for an FMD, and the chunks that follow it.
func (b *tab) find(m wire.RequestFMD) (found *wire.ReplyFMD, chunks []*wire.ReplyChunk, err error) {
	err = b.Ask(b.t.Context(), &m, func(reply wire.Message) error {
		switch reply := reply.(type) {
		case *wire.ReplyFMD:
			found = reply
		case *wire.ReplyChunk:
			chunks = append(chunks, reply)
		}
		if len(chunks) == found.Following {
			return wire.ErrDone
		}
		return nil
	})
	return found, chunks, err
}

func (m *mesh) want() wire.Want { return wire.Want{Key: m.query().Key, Unsigned: true} }

func (b *tab) expectFollowing(when string, m wire.RequestFMD, want int) {
	b.t.Helper()
	found, _, err := b.find(m)
	if err != nil || found.Listing.FMD == nil || found.Following != want {
		b.t.Errorf("%s: got %+v, %v; want a listing and %d chunks", when, found, err, want)
	}
}

func TestTheFirstChunksFollowAListing(t *testing.T) {
	body := swarmtest.Random(20 * chunk.Size)
	m := meshAround(t, 1, `"trust": "members"`, body, swarmtest.Static(body))
	n := m.nodes[0]
	m.read(n, policy.FromOrigin)
	for asked, want := range map[int]int{0: 0, 3: 3, 100: wire.MaxRun} {
		before := n.Stats().Uploaded
		_, chunks, err := openTab(t, n).find(wire.RequestFMD{Want: m.want(), Chunks: asked})
		var got []byte
		for _, c := range chunks {
			got = append(got, c.Data...)
		}
		uploaded := n.Stats().Uploaded - before
		if err != nil || !bytes.Equal(got, body[:want*chunk.Size]) || uploaded != int64(len(got)) {
			t.Errorf("for %d chunks it sent %d bytes and counted %d, %v", asked, len(got), uploaded, err)
		}
	}
}

func TestChunksFollowOnlyIfNoBrowserCouldGiveThem(t *testing.T) {
	m := newMesh(t, 1, `"trust": "members"`)
	n := m.nodes[0]
	m.read(n, policy.FromOrigin)
	direct := wire.RequestFMD{Want: m.want(), Chunks: 8}
	direct.Want.Direct = true
	reader := openTab(t, n)
	reader.expectFollowing("with no browser listed", direct, 5)
	swarmtest.Must(t, openTab(t, n).tell(&wire.HandoverFMD{Listing: wire.Listing{FMD: n.engine.Offer(m.query().Key)}}))
	reader.expectFollowing("with a browser listed", direct, 0)
	reader.expectFollowing("for one that takes no channels", wire.RequestFMD{Want: m.want(), Chunks: 8}, 5)
}

func TestChunksThatFollowSpendServes(t *testing.T) {
	m := newMesh(t, 2, `"trust": "members", "serves": 1, "reshare": false`)
	n := m.nodes[0]
	m.read(n, policy.FromOrigin)
	request := wire.RequestFMD{Want: m.want(), Chunks: 8}
	openTab(t, m.nodes[1]).expectFollowing("at a node with no copy", request, 0)
	openTab(t, n).expectFollowing("the only serve", request, 5)
	if found, _, err := openTab(t, n).find(request); err != nil || found.Following != 0 {
		t.Errorf("past the last serve: %+v, %v", found, err)
	}
}

func TestChunksThatFollowKeepToTheUploadLimit(t *testing.T) {
	m := newMesh(t, 0, `"trust": "members"`)
	n := m.add(nil, func(cfg *Config) { cfg.UploadLimit = 1 }) // a burst of one chunk, and no more in this test
	m.read(n, policy.FromOrigin)
	reader, request := openTab(t, n), wire.RequestFMD{Want: m.want(), Chunks: 8}
	if _, chunks, err := reader.find(request); len(chunks) != 1 || fmt.Sprint(err) != "refused: busy" {
		t.Errorf("got %d chunks, and then %v", len(chunks), err)
	}
	reader.expectFollowing("with the limit used up", request, 0)
}

func TestNoChunkFollowsAnInlineBody(t *testing.T) {
	body := swarmtest.Random(wire.MaxInline)
	m := meshAround(t, 1, `"trust": "members"`, body, swarmtest.Static(body))
	m.read(m.nodes[0], policy.FromOrigin)
	openTab(t, m.nodes[0]).expectFollowing("a short body", wire.RequestFMD{Want: m.want(), Chunks: 8}, 0)
}
