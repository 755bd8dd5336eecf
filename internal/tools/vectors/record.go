package main

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/store"
)

const storeCapacity = 1 << 20

func blobName(key digest.Key) string { return "r" + hex.EncodeToString(key[:]) }

// save returns the blob that a store writes for a record.
func save(record store.Record) []byte {
	var blobs store.Memory
	s := must(store.Open(&blobs, storeCapacity))
	check(s.Update(record.FMD.Key, func(old *store.Record) bool { *old = record; return true }))
	return must(blobs.Get(blobName(record.FMD.Key)))
}

// load returns the record that a store finds in a blob, or nil.
func load(blob []byte) any {
	// A store looks for a record under the key that is in it.
	var key digest.Key
	var named store.Record
	if len(blob) > sha256.Size && codec.Decode(blob[1:len(blob)-sha256.Size], &named) == nil && named.FMD != nil {
		key = named.FMD.Key
	}
	var blobs store.Memory
	check(blobs.Put(blobName(key), blob))
	record, found := must(store.Open(&blobs, storeCapacity)).Peek(key)
	return unless(!found, describeRecord(record))
}

func describeRecord(record store.Record) object {
	return object{"fmd": record.FMD, "serves": record.Serves, "askedUs": record.Asked, "note": record.Note}
}

// record returns a record with the fields that the reader keeps.
func (r random) record() store.Record {
	return store.Record{FMD: r.fmd(), Serves: pick(r, 0, 1, 20, 1_000_000),
		Asked: pick(r, 0, 1000*now+r.Int64N(1000)), Note: r.oneIn(4)}
}

func recordsToEncode(r random) (vectors []vector) {
	for range 60 {
		record := r.record()
		vectors = append(vectors, vector{describeRecord(record), save(record)})
	}
	return vectors
}

// recordsToDecode gives every blob the right digest, which decodeRecord leaves to its caller.
func recordsToDecode(r random) (vectors []vector) {
	contents := [][]byte{nil, {1}, {2}}
	for range 100 {
		record := r.record()
		if r.oneIn(2) {
			record.Own, record.Header, record.Varies = true, r.fmd().Header, []string{"accept", "x-a"}[:r.IntN(3)]
		}
		blob := save(record)
		content := blob[:len(blob)-sha256.Size]
		contents = append(contents, content, r.mutate(content), r.mutate(content))
		if r.oneIn(10) {
			contents = append(contents, append([]byte{2}, content[1:]...))
		}
	}
	for _, content := range contents {
		sum := sha256.Sum256(content)
		blob := string(content) + string(sum[:])
		vectors = append(vectors, vector{blob, load([]byte(blob))})
	}
	return vectors
}

// notes are as the engine makes them when a URL changes.
func notes(r random) (vectors []vector) {
	for range 20 {
		// A binary fraction of a millisecond is exact in JavaScript.
		at := time.UnixMicro(1000*now + 125*r.Int64N(1<<30))
		f := &fmd.FMD{Key: r.digest(), Status: 204, Made: at.Add(-2 * time.Millisecond), Expires: at.Add(-time.Millisecond)}
		given := object{"key": f.Key, "at": float64(at.UnixMicro()) / 1000}
		vectors = append(vectors, vector{given, save(store.Record{FMD: f, Note: true, Asked: at.UnixMicro()})})
	}
	return vectors
}
