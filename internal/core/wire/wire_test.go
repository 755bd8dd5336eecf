package wire_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

var record = flag.Bool("record", false, "append new samples to testdata/frames.txt")

// samples is only appended to, like the frames that pin it.
func samples() []wire.Message {
	key, body := digest.Key{1}, []byte("hello")
	f := &fmd.FMD{Key: key, Status: 200, Header: map[string][]string{}, Body: chunk.Describe(body), Made: time.UnixMilli(1), Expires: time.UnixMilli(2)}
	contacts := []wire.Contact{{ID: "id", Addrs: []string{"a", "b"}}}
	listing := wire.Listing{FMD: f, Body: body, Holders: contacts}
	want := wire.Want{Key: key, Unsigned: true, TriedMade: 1 << 40, Tried: []wire.PeerID{"id"}}
	placed := wire.Contact{ID: "id", At: wire.Point{X: 1, Y: 1 << 24}}
	deflated := []byte{0xcb, 0x48, 0xcd, 0xc9, 0xc9, 0x07, 0x00} // of body
	return []wire.Message{
		&wire.Ack{},
		&wire.Refusal{Code: wire.Unknown, Nearer: contacts},
		&wire.HandoverFMD{Listing: listing},
		&wire.RequestFMD{Want: want},
		&wire.ReplyFMD{Listing: listing, Nearer: contacts},
		&wire.HandoverChunk{FMD: f, Index: 1, Data: body, Serves: 20},
		&wire.RequestChunk{Key: key, First: 300, IDs: f.Body.IDs},
		&wire.ReplyChunk{Data: body},
		&wire.Announce{Key: key, Digest: f.Body.Digest, Made: 1, Signed: true, Addrs: []string{"a"}, Gone: true},
		&wire.Lease{Want: want, Action: wire.Release, Listing: listing},
		&wire.ReplyLease{Ruling: wire.Listed, TermMs: 1250, Listing: listing},
		&wire.Witness{Fetch: policy.Fetch{Method: "POST", URL: "u", Header: policy.Header{"a": {"", "1"}, "b": {"2"}}, Body: body}},
		&wire.Witnesses{Proofs: []wire.Proof{{Witness: contacts[0], Expires: 3, Signer: []byte("k"), Signature: []byte("s")}}, Nearer: contacts},
		&wire.Witness{Boxes: []wire.Box{{Witness: "id", Sealed: body}}, Key: key},
		&wire.Witnesses{Proofs: []wire.Proof{{BoxKey: []byte("b")}}},
		&wire.Relay{From: wire.Contact{ID: "a", Browser: true}, To: wire.Contact{ID: "b"}, Message: []byte{1}},
		&wire.Hello{},
		&wire.ReplyFMD{Listing: listing, Unlisted: true},
		&wire.Welcome{ID: "id", STUNPort: 3478, Nodes: []string{"https://n2.example"}},
		&wire.Signal{Payload: "{}"},
		&wire.WebNodes{Own: "https://n1.example", Others: []string{"https://n2.example"}, Nearer: contacts},
		&wire.ReplyLease{Waiting: 7},
		&wire.ReplyFMD{Leased: true},
		&wire.Welcome{Neighbour: "id"},
		&wire.RequestFMD{Want: wire.Want{Serves: 10}},
		&wire.RequestFMD{Want: wire.Want{Route: 7, Direct: true}},
		&wire.Announce{At: placed.At},
		&wire.Ping{At: placed.At, OriginUs: 120_000, Group: contacts},
		&wire.Zone{Self: placed, Owns: true, Neighbours: contacts},
		&wire.Demand{At: placed.At, Counts: []wire.Count{{Key: key, Route: 7, N: 3, Toward: placed.At}}, Copies: []wire.Copy{{Key: key, Holder: placed}}, Whole: true},
		&wire.Follow{Epoch: 1, Version: 2, Addrs: []string{"a"}},
		&wire.Holdings{Epoch: 1, From: 2, To: 3, Held: []wire.Listing{{FMD: f}}, Gone: []digest.Key{key}},
		&wire.RequestChunk{Replica: true},
		&wire.Holdings{Followers: 8},
		&wire.Purges{Purges: []wire.Purge{{Target: key, At: 3, Signer: []byte("k"), Signature: []byte("s")}}, Spread: true, Depth: 2, More: true},
		&wire.RequestPurges{Since: 3, Sums: []byte{1}, Follow: true},
		&wire.HandoverChunk{Route: 5},
		&wire.RequestChunk{Route: 5},
		&wire.RequestFMD{Want: want, Chunks: 16, Deflate: true},
		&wire.ReplyFMD{Listing: wire.Listing{FMD: f}, Following: 1},
		&wire.RequestChunk{Key: key, IDs: f.Body.IDs, Deflate: true},
		&wire.ReplyChunk{Deflated: deflated},
		&wire.HandoverChunk{FMD: f, Serves: 20, Deflated: deflated},
		&wire.Hello{Holds: key, Seeks: digest.Key{2}, Shares: true},
		&wire.Welcome{ID: "id", Neighbours: []wire.PeerID{"a", "b"}, Version: 2},
		&wire.RequestPurges{Since: 3, Most: 64},
		&wire.RequestPage{Page: key, Except: []byte("12345678abcdefgh"), Part: 1, Parts: 3, Deflate: true},
		&wire.Page{Keys: []digest.Key{key, {2}}},
		&wire.Hello{Shares: true, Received: 70_000},
		&wire.Hello{Seeks: key, Pulls: true, Complaints: []wire.PeerID{"a", "b"}},
		&wire.RequestFMD{Want: wire.Want{Key: key}, Hops: 4, Search: 1 << 40},
		&wire.Witness{Boxes: []wire.Box{{Witness: "id", Sealed: body}}, Key: key, Instead: true},
		&wire.ReplyFMD{Instead: true},
	}
}

func encode(t testing.TB, m wire.Message) []byte {
	var b bytes.Buffer
	swarmtest.Must(t, wire.Write(&b, m))
	return b.Bytes()
}

// These frames are what released peers send: they must never change.
func TestGoldenFrames(t *testing.T) {
	const path = "testdata/frames.txt"
	golden, err := os.ReadFile(path)
	swarmtest.Must(t, err)
	for i, m := range samples() {
		line := fmt.Sprintf("%d %s %x\n", i, reflect.TypeOf(m).Elem().Name(), encode(t, m))
		if *record && i == bytes.Count(golden, []byte("\n")) {
			golden = append(golden, line...)
			swarmtest.Must(t, os.WriteFile(path, golden, 0o644))
		}
		if !strings.Contains(string(golden), line) {
			t.Errorf("not in %s: %s", path, line)
		}
		if back, err := wire.Read(bytes.NewReader(encode(t, m))); err != nil || !reflect.DeepEqual(back, m) {
			t.Errorf("%T came back as %+v, %v", m, back, err)
		}
	}
}

func TestRead(t *testing.T) {
	for frame, want := range map[string]error{
		"":                                 io.EOF,
		"0000":                             io.ErrUnexpectedEOF,
		"00000002":                         io.ErrUnexpectedEOF,
		"00100001":                         wire.ErrTooLong,
		"00000000":                         codec.ErrMalformed,
		"00000001ff":                       wire.ErrUnknownType,
		"00000003080801":                   codec.ErrMalformed, // a number where bytes belong
		"00000004070a0100":                 codec.ErrMalformed, // a key of one byte
		"00000007087801720178" + "0a":      codec.ErrMalformed, // a tag with no value
		"00000006087801720178":             nil,                // fields from a later release
		"0000000c0610ffffffffffffffffff01": codec.ErrMalformed, // a negative index
	} {
		data, _ := hex.DecodeString(frame)
		if _, err := wire.Read(bytes.NewReader(data)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", frame, err, want)
		}
	}
}

func TestTheLargestFMDFitsAFrame(t *testing.T) {
	f := &fmd.FMD{
		Status: 200, Made: time.UnixMilli(1), Expires: time.UnixMilli(2),
		Header: map[string][]string{"a": {strings.Repeat("x", fmd.MaxHeader-10)}},
		Body:   chunk.List{Length: fmd.MaxLength, IDs: make([]chunk.ID, chunk.Count(fmd.MaxLength))},
	}
	contacts := make([]wire.Contact, wire.MaxContacts)
	for i := range contacts {
		contacts[i].Addrs = []string{strings.Repeat("x", wire.MaxAddrs*wire.MaxAddr)}
	}
	m := &wire.ReplyFMD{Listing: wire.Listing{FMD: f, Holders: contacts}, Nearer: contacts}
	if back, err := wire.Read(bytes.NewReader(encode(t, m))); err != nil || !reflect.DeepEqual(back, m) {
		t.Errorf("it did not come back: %v", err)
	}
}

func TestProof(t *testing.T) {
	key, public := swarmtest.Key()
	foreign, _ := swarmtest.Key()
	file := `{"site": %q, "keys": [%q], "routes": [{"match": "http://a.example/"}]}`
	s, other := swarmtest.Site(t, fmt.Sprintf(file, "a", public)), swarmtest.Site(t, fmt.Sprintf(file, "b", public))
	now, witness := time.Now(), wire.Contact{ID: "id", Addrs: []string{"a"}}
	good := wire.NewProof(s, key, witness, nil, now.Add(time.Minute))
	if !good.Valid(s, now) {
		t.Fatal("a good proof is not valid")
	}
	stolen, moved, extended, rekeyed := good, good, good, good
	rekeyed.BoxKey = []byte("thief")
	stolen.Witness.ID, moved.Witness.Addrs, extended.Expires = "thief", []string{"b"}, good.Expires+1
	for name, p := range map[string]wire.Proof{
		"stolen": stolen, "moved": moved, "extended": extended, "rekeyed": rekeyed, "empty": {},
		"foreign key":  wire.NewProof(s, foreign, witness, nil, now.Add(time.Minute)),
		"another site": wire.NewProof(other, key, witness, nil, now.Add(time.Minute)),
		"expired":      wire.NewProof(s, key, witness, nil, now),
	} {
		if p.Valid(s, now) {
			t.Errorf("%s: valid", name)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, m := range samples() {
		f.Add(encode(f, m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := wire.Read(bytes.NewReader(data))
		if err != nil {
			return
		}
		once := encode(t, m)
		m, err = wire.Read(bytes.NewReader(once))
		if err != nil || !bytes.Equal(encode(t, m), once) {
			t.Errorf("%x does not survive a second trip: %v", once, err)
		}
	})
}

func TestAFrameAsLongAsAChunksIsReadAsWhatItIs(t *testing.T) {
	data := swarmtest.Random(chunk.Size)
	for _, sent := range []wire.Message{&wire.ReplyChunk{Data: data}, &wire.Signal{Payload: string(data)}} {
		var frame bytes.Buffer
		swarmtest.Must(t, wire.Write(&frame, sent))
		if _, err := wire.Read(bytes.NewReader(frame.Bytes()[:100])); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%T cut short: %v", sent, err)
		}
		got, err := wire.Read(&frame)
		if err != nil || !reflect.DeepEqual(got, sent) {
			t.Errorf("%T was read as %T, %v", sent, got, err)
		}
		if reply, ok := got.(*wire.ReplyChunk); ok && cap(reply.Data) != chunk.Size {
			t.Errorf("the chunk has %d bytes behind it", cap(reply.Data))
		}
	}
}
