// Package chunk splits a body into 40 KB chunks, names each by its content, and
// joins them again.
package chunk

import (
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"strings"
)

// Size is the length of every chunk of a body but the last.
const Size = 40 << 10

// ErrCorrupt reports bytes that are not the chunk they were given for.
var ErrCorrupt = errors.New("chunk does not match its CID")

// An ID is a chunk's SHA-256 digest, which is all that varies in its CID.
type ID [sha256.Size]byte

// Sum returns the ID of a chunk.
func Sum(data []byte) ID { return sha256.Sum256(data) }

// Verify returns [ErrCorrupt] unless data is the chunk that id names.
func (id ID) Verify(data []byte) error {
	if Sum(data) != id {
		return ErrCorrupt
	}
	return nil
}

// CID returns the chunk's binary CIDv1, which is its address on the DHT.
//
// The four-byte prefix is written out because go-cid would link every hash
// function it knows into the browser's engine. A test holds the two equal.
func (id ID) CID() []byte {
	const version, raw, sha2256 = 1, 0x55, 0x12
	return append([]byte{version, raw, sha2256, sha256.Size}, id[:]...)
}

// String returns the CID in its usual text form, "bafkrei...".
func (id ID) String() string {
	text := base32.StdEncoding.EncodeToString(id.CID())
	return "b" + strings.ToLower(strings.TrimRight(text, "="))
}

// Count returns the number of chunks in a body of the given length. An empty
// body has none.
func Count(length int64) int { return int((length + Size - 1) / Size) }
