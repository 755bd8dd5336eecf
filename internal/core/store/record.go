package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// A Record is what a peer knows about its copy of an object. The copy may lack
// chunks: a node keeps single ones that were handed to it.
type Record struct {
	// FMD had its signature checked, if it has one, before it was stored.
	FMD *fmd.FMD
	// Own is set if this peer fetched the body from the origin itself. Header
	// then has the response's fields, of which the FMD has only some.
	Own    bool
	Header map[string][]string
	// Serves is how many more readers may have the copy. At zero it is not offered.
	Serves int
	// Asked is when the origin was asked for it, in Unix microseconds, or zero if
	// another peer asked.
	Asked int64
	// Varies, in a note, names the request fields by which the key's variants are kept.
	Varies []string
	// Note marks a record that is no copy. It says that the key has variants, or that
	// its URL changed at the time in Asked.
	Note bool

	// Replica marks a copy that no caller of this peer's has used. It is not saved, so
	// after a restart the copy is like any other.
	Replica bool

	// Stored is when the record was made, by the monotonic clock, and StoredAt by the
	// clock that FMDs go by. Together they show a jump of that. Neither is saved.
	Stored, StoredAt time.Time
}

// Fields implements [codec.Struct]. docs/proto/record.proto describes the same.
func (r *Record) Fields() []codec.Field {
	return []codec.Field{
		1: codec.FMD(&r.FMD),
		2: codec.Bool(&r.Own),
		3: codec.Header(&r.Header),
		4: codec.Int(&r.Serves),
		5: codec.Int(&r.Asked),
		6: codec.Strings(&r.Varies),
		7: codec.Bool(&r.Note),
	}
}

// A record's blob is a version byte, its fields, and the SHA-256 of both. A
// chunk's blob is its bytes. Either is named by a prefix and a digest in hex.
const (
	recordVersion = 1
	recordPrefix  = "r"
	chunkPrefix   = "c"
)

func recordName(key digest.Key) string { return recordPrefix + hex.EncodeToString(key[:]) }

// ChunkName returns the name of a chunk's blob.
func ChunkName(id chunk.ID) string { return chunkPrefix + hex.EncodeToString(id[:]) }

// ParseChunkName returns the chunk that a blob holds, and reports false for any other blob.
func ParseChunkName(name string) (chunk.ID, bool) { return parseName(name, chunkPrefix) }

func parseName(name, prefix string) (sum [sha256.Size]byte, ok bool) {
	digits, ok := strings.CutPrefix(name, prefix)
	if !ok || len(digits) != 2*len(sum) {
		return sum, false
	}
	for i := range sum { // hex.Decode's errors would bring fmt into the browser.
		b, err := strconv.ParseUint(digits[2*i:2*i+2], 16, 8)
		if err != nil {
			return sum, false
		}
		sum[i] = byte(b)
	}
	return sum, true
}

func encodeRecord(r Record) []byte {
	b := codec.Append([]byte{recordVersion}, &r)
	sum := sha256.Sum256(b)
	return append(b, sum[:]...)
}

func decodeRecord(data []byte) (r Record, ok bool) {
	if len(data) <= sha256.Size || data[0] != recordVersion {
		return r, false
	}
	content, want := data[:len(data)-sha256.Size], data[len(data)-sha256.Size:]
	if sum := sha256.Sum256(content); !bytes.Equal(sum[:], want) {
		return r, false
	}
	err := codec.Decode(content[1:], &r)
	return r, err == nil && r.FMD != nil
}
