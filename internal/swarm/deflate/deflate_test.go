package deflate

import (
	"bytes"
	"compress/flate"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// text returns a chunk that compresses to about half.
func text() []byte { return hex.AppendEncode(nil, swarmtest.Random(chunk.Size/2)) }

func describe(contentType string, body []byte) *fmd.FMD {
	return &fmd.FMD{Header: map[string][]string{"content-type": {contentType}}, Body: chunk.Describe(body)}
}

// standard compresses with another implementation than the package's.
func standard(data []byte, level int) []byte {
	var deflated bytes.Buffer
	w, _ := flate.NewWriter(&deflated, level)
	_, _ = w.Write(data)
	_ = w.Close()
	return deflated.Bytes()
}

func TestCompressible(t *testing.T) {
	for contentType, want := range map[string]bool{
		"text/html; charset=utf-8": true, " Application/JSON ;a=b": true, "application/javascript": true, "application/ld+json": true,
		"image/svg+xml": true, "application/wasm": true, "font/ttf": true,
		"": false, "image/png": false, "font/woff2": false, "application/octet-stream": false, "video/mp4; a=text/+xml": false,
	} {
		if Compressible(contentType) != want {
			t.Errorf("%q: want %t", contentType, want)
		}
	}
}

func TestOnlyTextThatShrinksIsCompressed(t *testing.T) {
	padded := func(zeros int) []byte { return append(swarmtest.Random(chunk.Size-zeros), make([]byte, zeros)...) }
	for name, c := range map[string]struct {
		contentType string
		data        []byte
		asks, want  bool
	}{
		"text":              {"text/css", text(), true, true},
		"not asked for":     {"text/css", text(), false, false},
		"an image":          {"image/png", text(), true, false},
		"saving a fifth":    {"text/css", padded(chunk.Size / 5), true, true},
		"saving a twelfth":  {"text/css", padded(chunk.Size / 12), true, false},
		"growing, if short": {"text/css", []byte("a"), true, false},
	} {
		reply := new(Cache).Reply(&wire.RequestChunk{Deflate: c.asks}, describe(c.contentType, c.data), 0, c.data)
		got := reply.Data
		if c.want {
			got, _ = io.ReadAll(flate.NewReader(bytes.NewReader(reply.Deflated)))
		}
		if !bytes.Equal(got, c.data) || (reply.Data == nil) != c.want || (reply.Deflated != nil) != c.want {
			t.Errorf("%s: %d bytes plain and %d compressed", name, len(reply.Data), len(reply.Deflated))
		}
	}
}

func TestAChunkIsCompressedOnce(t *testing.T) {
	var cache Cache
	data := text()
	f := describe("text/css", data)
	results := make([][]byte, 20)
	var readers sync.WaitGroup
	for i := range results {
		readers.Go(func() { results[i] = cache.deflate(f, 0, data) })
	}
	readers.Wait()
	if slices.ContainsFunc(results, func(deflated []byte) bool { return &deflated[0] != &results[0][0] }) {
		t.Error("two readers have different copies")
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	var cache Cache
	data := append(swarmtest.Random(chunk.Size*3/4), make([]byte, chunk.Size/4)...)
	f := describe("text/css", data)
	for i := range 3 * capacity / 2 / chunk.Size {
		f.Body.IDs[0] = chunk.ID{byte(i), byte(i >> 8)}
		cache.deflate(f, 0, data)
	}
	held := 0
	for _, e := range cache.entries.Values() {
		held += len(e.deflated)
	}
	if held > capacity || held < capacity/2 {
		t.Errorf("it holds %d bytes", held)
	}

	f.Body.IDs[0], f.Body.Length = chunk.Sum(data), maxCached+1
	if cache.deflate(f, 0, data) == nil || cache.entries.Contains(f.Body.IDs[0]) {
		t.Error("a long body's chunk is plain, or is kept")
	}
}

func TestPlain(t *testing.T) {
	whole := text()
	good := standard(whole, flate.DefaultCompression)
	emptyBlocks := bytes.Repeat([]byte{0, 0, 0, 0xff, 0xff}, chunk.Size)
	for name, bad := range map[string][]byte{
		"a byte too long":       standard(make([]byte, chunk.Size+1), flate.BestSpeed),
		"4 MB":                  standard(make([]byte, 4<<20), flate.DefaultCompression),
		"empty":                 standard(nil, flate.BestSpeed),
		"cut short":             good[:len(good)-1],
		"cut in half":           good[:len(good)/2],
		"followed by more":      append(slices.Clone(good), 0),
		"longer than any chunk": slices.Concat(emptyBlocks, good),
		"an unknown block type": {0x07},
	} {
		if _, err := Plain(nil, bad); !errors.Is(err, chunk.ErrCorrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := Plain(whole, good); !errors.Is(err, chunk.ErrCorrupt) {
		t.Errorf("both forms: %v", err)
	}
	for _, level := range []int{flate.NoCompression, flate.HuffmanOnly, flate.BestSpeed, flate.BestCompression} {
		for _, data := range [][]byte{whole[:1], whole[:100], whole[:32<<10], make([]byte, 35<<10)} {
			if got, err := Plain(nil, standard(data, level)); err != nil || !bytes.Equal(got, data) {
				t.Errorf("%d bytes at level %d: got %d, %v", len(data), level, len(got), err)
			}
		}
	}
	if got, err := Plain(nil, good); err != nil || !bytes.Equal(got, whole) {
		t.Errorf("a whole chunk: got %d bytes, %v", len(got), err)
	}
}

func FuzzRoundTrip(f *testing.F) {
	f.Add([]byte("abc"), uint16(1000))
	f.Add(text(), uint16(1))
	f.Fuzz(func(t *testing.T, part []byte, times uint16) {
		data := bytes.Repeat(part, min(int(times), chunk.Size/max(len(part), 1)))
		deflated := compress(data)
		if deflated == nil {
			return
		}
		if got, err := Plain(nil, deflated); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%d bytes came back as %d, %v", len(data), len(got), err)
		}
	})
}
