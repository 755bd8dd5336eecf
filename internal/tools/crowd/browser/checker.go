package browser

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/andybalholm/brotli"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

var errCorrupt = errors.New("the peer sent something false")

// A checker verifies FMDs and chunks for all the browsers of a run. What equals something that has passed
// is not verified again, and all browsers keep the same copy of it. Its zero value is ready for use.
type checker struct {
	fmds      sync.Map // of *fmd.FMD, by signature
	chunks    sync.Map // of *checkedChunk, by ID
	bodies    sync.Map // of *object, by URL
	decodings sync.Map // of decoding, by URL
	deflated  deflate.Cache
}

type checkedChunk struct{ data, deflated []byte }

// An object is a body in chunks, which must not be changed.
type object struct {
	list   chunk.List
	chunks [][]byte
}

// fmd returns an FMD if the site has signed it.
func (c *checker) fmd(s *site.Site, f *fmd.FMD) (*fmd.FMD, error) {
	found, _ := c.fmds.Load(string(f.Signature))
	if known, ok := found.(*fmd.FMD); ok && known.Key == f.Key && known.Body.Equal(f.Body) {
		return known, nil
	}
	if err := f.Verify(s.Keys); err != nil {
		return nil, errCorrupt
	}
	c.fmds.Store(string(f.Signature), f)
	return f, nil
}

// chunk returns the bytes in a reply if they are an FMD's i-th chunk.
func (c *checker) chunk(f *fmd.FMD, i int, reply *wire.ReplyChunk) ([]byte, error) {
	id := f.Body.IDs[i]
	found, _ := c.chunks.Load(id)
	known, isKnown := found.(*checkedChunk)
	if isKnown && known.matches(reply) {
		return known.data, nil
	}
	data, err := deflate.Plain(reply.Data, reply.Deflated)
	if err != nil || f.Body.Verify(i, data) != nil {
		return nil, errCorrupt
	}
	checked := &checkedChunk{data: bytes.Clone(data), deflated: bytes.Clone(reply.Deflated)}
	c.chunks.Store(id, checked)
	return checked.data, nil
}

func (c *checkedChunk) matches(reply *wire.ReplyChunk) bool {
	if len(reply.Deflated) > 0 {
		return len(reply.Data) == 0 && bytes.Equal(reply.Deflated, c.deflated)
	}
	return bytes.Equal(reply.Data, c.data)
}

// body returns a URL's body as an object.
func (c *checker) body(url string, data []byte) *object {
	chunks := slices.Collect(slices.Chunk(data, chunk.Size))
	found, _ := c.bodies.Load(url)
	if known, ok := found.(*object); ok && slices.EqualFunc(known.chunks, chunks, bytes.Equal) {
		return known
	}
	o := &object{list: chunk.Describe(data), chunks: chunks}
	c.bodies.Store(url, o)
	return o
}

// A decoding is a body as it was last sent, and what that means.
type decoding struct{ encoded, plain []byte }

// decode undoes a content coding.
func (c *checker) decode(url, coding string, encoded []byte) ([]byte, error) {
	if coding == "" {
		return encoded, nil
	}
	found, _ := c.decodings.Load(url)
	if known, ok := found.(decoding); ok && bytes.Equal(known.encoded, encoded) {
		return known.plain, nil
	}
	var reader io.Reader = brotli.NewReader(bytes.NewReader(encoded))
	if coding == "gzip" {
		var err error
		reader, err = gzip.NewReader(bytes.NewReader(encoded))
		if err != nil {
			return nil, err
		}
	}
	plain, err := io.ReadAll(reader)
	if err == nil {
		c.decodings.Store(url, decoding{encoded: encoded, plain: plain})
	}
	return plain, err
}
