// Package deflate compresses chunks of text for the way between peers, each by itself and as
// raw DEFLATE (RFC 1951). Digests and stores know only the plain bytes.
package deflate

import (
	"bytes"
	"sync"

	"github.com/klauspost/compress/flate"
)

// level is three times as fast as the standard library's default, for 4% more bytes.
const level = 6

// A compressor takes a megabyte, so they are shared.
var compressors = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, level) // The level is valid.
	return w
}}

// compress returns nil if it would save under a tenth.
func compress(data []byte) []byte {
	w, _ := compressors.Get().(*flate.Writer)
	defer compressors.Put(w)
	var deflated bytes.Buffer
	w.Reset(&deflated)
	_, _ = w.Write(data) // A buffer does not fail.
	_ = w.Close()
	if 10*deflated.Len() > 9*len(data) {
		return nil
	}
	return bytes.Clone(deflated.Bytes()) // without the buffer's spare room
}
