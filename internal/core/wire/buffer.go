package wire

import (
	"sync"

	"github.com/crowdcache/crowdcache/chunk"
)

// chunkBuffers is a pool, because fresh memory for every chunk of a long body costs more than
// decrypting and hashing it.
var chunkBuffers = sync.Pool{New: func() any { return new([chunk.Size]byte) }}

// NewBuffer returns a buffer for a whole chunk. It is not zeroed.
func NewBuffer() []byte {
	buffer, _ := chunkBuffers.Get().(*[chunk.Size]byte)
	return buffer[:]
}

// Recycle puts a buffer in the pool, if it is of a chunk's size. Nothing may refer to it any more.
func Recycle(buffer []byte) {
	if len(buffer) == chunk.Size {
		chunkBuffers.Put((*[chunk.Size]byte)(buffer))
	}
}
