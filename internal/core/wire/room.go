package wire

import (
	"sync"

	"github.com/crowdcache/crowdcache/chunk"
)

// Fresh memory for every chunk of a long body costs more than decrypting and hashing it.
var rooms = sync.Pool{New: func() any { return new([chunk.Size]byte) }}

// Room returns memory for a whole chunk, with anything in it.
func Room() []byte {
	room, _ := rooms.Get().(*[chunk.Size]byte)
	return room[:]
}

// Recycle takes memory that nothing refers to any more, if it is of a chunk's size.
func Recycle(room []byte) {
	if len(room) == chunk.Size {
		rooms.Put((*[chunk.Size]byte)(room))
	}
}
