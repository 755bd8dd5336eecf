package main

import (
	"bytes"
	"compress/flate"
	"slices"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

func compressibleTypes(r random) (vectors []vector) {
	types := []string{"", "text", "json", "+json", "image/png; a=text/plain", "image/png; a=b+xml",
		"\u00a0text/plain", "font/ttf\xa0"}
	for _, kind := range []string{"text", "application", "font", "image", "x-text"} {
		for _, subtype := range []string{
			"", "html", "json", "jsonp", "xml", "wasm", "javascript", "x-javascript", "ecmascript", "x-ecmascript",
			"x-json", "ttf", "otf",
			"woff2", "x-font-ttf", "x-font-otf", "x-font-woff", "svg+xml", "ld+json", "json+zip", "octet-stream",
		} {
			mediaType := kind + "/" + subtype
			loud := pick(r, "", " ", "\t") + string(bytes.ToUpper([]byte(mediaType))) + pick(r, "", " ",
				"; charset=utf-8", "\t;")
			types = append(types, mediaType, loud)
		}
	}
	for _, contentType := range types {
		vectors = append(vectors, vector{contentType, deflate.Compressible(contentType)})
	}
	return vectors
}

// deflated returns a chunk of text as a node sends it.
func deflated(data []byte) []byte {
	f := &fmd.FMD{Header: map[string][]string{"content-type": {"text/plain"}}, Body: chunk.Describe(data)}
	return new(deflate.Cache).Reply(&wire.RequestChunk{Deflate: true}, f, 0, data).Deflated
}

// stored returns a DEFLATE stream that is longer than its content.
func stored(data []byte) []byte {
	var stream bytes.Buffer
	w := must(flate.NewWriter(&stream, flate.NoCompression))
	must(w.Write(data))
	check(w.Close())
	return stream.Bytes()
}

func (r random) prose(length int) (text []byte) {
	for len(text) < length {
		text = append(text, pick(r, "a ", "peer ", "serves ", "the ", "chunk ", "to ", "its ", "neighbour.\n")...)
	}
	return text[:length]
}

func deflatedChunks(r random) (vectors []vector) {
	streams := [][]byte{
		deflated(make([]byte, chunk.Size)), deflated(make([]byte, chunk.Size+1)), deflated(make([]byte, 16<<20)),
		deflated(r.prose(chunk.Size)), deflated(r.prose(chunk.Size + 1)), stored(r.prose(chunk.Size)), stored(r.prose(100)),
		deflated(slices.Concat(r.bytes(chunk.Size/2), r.prose(chunk.Size/2))),
	}
	for range 25 {
		valid := deflated(r.prose(300 + r.IntN(chunk.Size-300)))
		streams = append(streams, valid, valid[:len(valid)-1], slices.Concat(valid, r.bytes(1)), slices.Concat(valid, valid))
		if mutant := r.mutate(valid); len(mutant) > 0 {
			streams = append(streams, mutant)
		}
	}
	for _, stream := range streams {
		data, err := deflate.Plain(nil, stream)
		vectors = append(vectors, vector{stream, unless(err != nil, object{"length": len(data), "id": chunk.Sum(data)})})
	}
	return vectors
}
