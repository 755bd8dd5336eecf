package main

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
)

// now is the present in every vector, in Unix milliseconds. It is a whole second.
const now = 1_800_000_000_000

// fmd returns a valid FMD, which may be signed.
func (r random) fmd() *fmd.FMD {
	made := time.UnixMilli(now + pick[int64](r, -now, -1000, 0, 60_000, 60_001))
	f := &fmd.FMD{
		Key: r.digest(), Status: pick(r, 200, 204, 404, 599), Header: map[string][]string{},
		Body: r.list(pick[int64](r, 0, 1, chunk.Size, chunk.Size+1, 3*chunk.Size)),
		Made: made, Expires: made.Add(pick(r, time.Millisecond, time.Second, time.Hour)),
	}
	for range r.IntN(4) {
		name := pick(r, "etag", "link", "link-a", "x_1", "!#$%&'*+-.^_`|~")
		f.Header[name] = append(f.Header[name], pick(r, "", "a", " a\tb ", "voilà", "\xff"))
	}
	if r.oneIn(2) {
		f.Signer, f.Signature = r.bytes(ed25519.PublicKeySize), r.bytes(ed25519.SignatureSize)
	}
	return f
}

// list describes a body that does not exist.
func (r random) list(length int64) chunk.List {
	list := chunk.List{Length: length, Digest: r.digest()}
	for range chunk.Count(length) {
		list.IDs = append(list.IDs, r.digest())
	}
	return list
}

// rawFMD encodes what [fmd.FMD.MarshalBinary] may refuse to. Names and values alternate in fields.
func rawFMD(made, expires uint64, status uint16, length uint64, fields ...string) []byte {
	b := append([]byte{1}, make([]byte, 32)...)
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, made), expires)
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(b, status), length)
	b = binary.BigEndian.AppendUint16(append(b, make([]byte, 32)...), uint16(len(fields)/2))
	for _, text := range fields {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(text))), text...)
	}
	return b
}

func fmds(r random) (vectors []vector) {
	withFields := func(fields ...string) []byte { return rawFMD(1, 2, 200, 0, fields...) }
	longest := strings.Repeat("v", fmd.MaxHeader-7)
	encodings := [][]byte{
		nil, {1}, rawFMD(0, 1, 200, 0), rawFMD(1, 1, 200, 0), rawFMD(2, 1, 200, 0), rawFMD(1, 1<<62, 200, 0),
		rawFMD(1, 1<<63, 200, 0), rawFMD(1<<63, 1<<63+1<<20, 200, 0), rawFMD(1, 2, 199, 0), rawFMD(1, 2, 600, 0),
		rawFMD(1, 2, 200, 1), rawFMD(1, 2, 200, 1<<63),
		append(rawFMD(1, 2, 200, fmd.MaxLength+1), bytes.Repeat([]byte("a"), 32*chunk.Count(fmd.MaxLength+1))...),
		append(rawFMD(1, 2, 200, fmd.MaxLength), bytes.Repeat([]byte("a"), 32*chunk.Count(fmd.MaxLength))...),
		withFields("b", "", "a", ""), withFields("a", "2", "a", "1"), withFields("A", ""), withFields("", ""),
		withFields("a\n", ""), withFields("a:", ""), withFields("a", "\r\n"), withFields("a", "\x00"), withFields("a", "\x7f"),
		withFields("a", longest), withFields("a", longest+"v"),
	}
	for _, extra := range []int{32, 64, 95, 96, 97} {
		encodings = append(encodings, append(withFields(), r.bytes(extra)...))
	}
	for range 200 {
		valid := must(r.fmd().MarshalBinary())
		encodings = append(encodings, valid, r.mutate(valid), r.mutate(valid), r.mutate(valid))
	}
	for _, data := range encodings {
		var f fmd.FMD
		err := f.UnmarshalBinary(data)
		vectors = append(vectors, vector{object{"data": data, "now": now}, unless(err != nil, object{
			"key": f.Key, "made": f.Made.UnixMilli(), "expires": f.Expires.UnixMilli(), "status": f.Status,
			"length": f.Body.Length, "digest": f.Body.Digest, "ids": f.Body.IDs, "headers": pairs(f.Header),
			"signer": f.Signer, "signature": f.Signature, "fresh": f.Fresh(time.UnixMilli(now)),
		})})
	}
	return vectors
}

// pairs returns a name and a value for each line of a header, ordered by name.
func pairs(header map[string][]string) (lines [][2]string) {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			lines = append(lines, [2]string{name, value})
		}
	}
	return lines
}

func fmdSignatures(r random) (vectors []vector) {
	for range 100 {
		public, private := r.keyPair()
		other, _ := r.keyPair()
		f := r.fmd()
		if !r.oneIn(5) {
			check(f.Sign(private))
		}
		keys := pick(r, nil, []ed25519.PublicKey{other}, []ed25519.PublicKey{public}, []ed25519.PublicKey{other, public})
		valid := must(f.MarshalBinary())
		for _, data := range [][]byte{valid, r.mutate(valid), r.mutate(valid)} {
			if f.UnmarshalBinary(data) == nil {
				vectors = append(vectors, vector{object{"data": data, "keys": keys}, f.Verify(keys) == nil})
			}
		}
	}
	return vectors
}

// chunks gives each body as a pattern to repeat, which keeps the output short.
func chunks(r random) (vectors []vector) {
	for _, length := range []int{0, 1, chunk.Size - 1, chunk.Size, chunk.Size + 1, 2 * chunk.Size, r.IntN(1 << 18), r.IntN(1 << 20)} {
		pattern := r.bytes(251)
		list := chunk.Describe(bytes.Repeat(pattern, length/len(pattern)+1)[:length])
		var lengths []int
		for i := range list.IDs {
			lengths = append(lengths, list.Len(i))
		}
		f := r.fmd()
		f.Body = list
		vectors = append(vectors, vector{object{"pattern": pattern, "fmd": f}, object{"ids": list.IDs, "lengths": lengths}})
	}
	return vectors
}
