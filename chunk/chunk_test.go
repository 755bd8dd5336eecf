package chunk_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func pattern(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

func Example() {
	var chunks [][]byte
	splitter := chunk.NewSplitter(func(_ chunk.ID, data []byte) error {
		chunks = append(chunks, data)
		return nil
	})
	fmt.Fprint(splitter, strings.Repeat("crowd", 20_000))
	list, _ := splitter.Finish()
	fmt.Println(list.Length, "bytes in", len(list.IDs), "chunks")

	tail, _ := io.ReadAll(chunk.Join(list.Length-5, list.Length, func(i int) ([]byte, error) {
		return chunks[i], list.Verify(i, chunks[i])
	}))
	fmt.Println(string(tail))
	// Output:
	// 100000 bytes in 3 chunks
	// crowd
}

// These names are on the wire and on users' disks: they must never change.
func TestGoldenChunks(t *testing.T) {
	list := chunk.Describe(pattern(100 << 10))
	want := []string{
		"bafkreig7wsch3ydhxlhrav6ekprymcwak6bagkwbsoybdmocx7xdnkddnm",
		"bafkreieiibpt7agwmm2icbri5qe4idvqr4b4hph3pta2iuttfrcmmwrlfi",
		"bafkreigejkbchds2zlzdjhqere3d7n6y47cyls72aild3quri5mxqzwjhq",
	}
	if got := fmt.Sprint(list.IDs); got != fmt.Sprint(want) {
		t.Errorf("chunks are %s, want %s", got, want)
	}
	if got := hex.EncodeToString(list.Digest[:]); got != "74588b7f0bcc354ac14d9cf199fa3a20c05f0c7293b9075b2f2e146e718de800" {
		t.Errorf("body digest is %s", got)
	}
}

func TestIDAgreesWithGoCID(t *testing.T) {
	data := pattern(1000)
	want, err := cid.V1Builder{Codec: cid.Raw, MhType: multihash.SHA2_256}.Sum(data)
	if err != nil {
		t.Fatal(err)
	}
	if id := chunk.Sum(data); id.String() != want.String() || !bytes.Equal(id.CID(), want.Bytes()) {
		t.Errorf("CID is %s, want %s", id, want)
	}
}

func TestJoinUndoesSplit(t *testing.T) {
	swarmtest.Property(t, func(t *rapid.T) {
		length := rapid.IntRange(0, 3).Draw(t, "chunks")*chunk.Size + rapid.IntRange(-2, 2).Draw(t, "more")
		body := pattern(max(length, 0))
		var chunks [][]byte
		s := chunk.NewSplitter(func(_ chunk.ID, data []byte) error {
			chunks = append(chunks, data)
			return nil
		})
		for part := range slices.Chunk(body, rapid.IntRange(100, 3*chunk.Size).Draw(t, "write")) {
			if n, err := s.Write(part); n != len(part) || err != nil {
				t.Fatalf("Write = %d, %v", n, err)
			}
		}
		list, err := s.Finish()
		if err != nil || !reflect.DeepEqual(list, chunk.Describe(body)) {
			t.Fatalf("Splitter and Describe disagree (%v)", err)
		}

		from := rapid.IntRange(0, len(body)).Draw(t, "from")
		to := rapid.IntRange(from, len(body)).Draw(t, "to")
		got, err := io.ReadAll(chunk.Join(int64(from), int64(to), func(i int) ([]byte, error) {
			return chunks[i], list.Verify(i, chunks[i])
		}))
		if err != nil || !bytes.Equal(got, body[from:to]) {
			t.Fatalf("joined %d bytes, %v; want %d", len(got), err, to-from)
		}
	})
}

func TestVerifyRefuses(t *testing.T) {
	data := pattern(100)
	list := chunk.Describe(data)
	if err := list.Verify(0, append(pattern(99), 0)); !errors.Is(err, chunk.ErrCorrupt) {
		t.Errorf("other bytes: %v", err)
	}
	list.Length++
	if err := list.Verify(0, data); !errors.Is(err, chunk.ErrCorrupt) {
		t.Errorf("the right bytes under a wrong length: %v", err)
	}
}

func TestJoinNeverPassesAShortBodyAsWhole(t *testing.T) {
	for name, get := range map[string]func(int) ([]byte, error){
		"short chunk": func(int) ([]byte, error) { return pattern(5), nil },
		"early EOF":   func(int) ([]byte, error) { return nil, io.EOF },
	} {
		if _, err := io.ReadAll(chunk.Join(0, 10, get)); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
