// Package digest turns a query into the key under which a swarm shares its
// result.
//
// A key hides nothing that can be guessed: whoever can list the likely queries
// can hash them and see which one a peer asked for.
package digest

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
)

// version is hashed into every key, so that peers which build keys by
// different rules never read each other's objects.
const version = "crowdcache/1"

// A Query is all that may shape a shared response.
type Query struct {
	Method string
	// URL is the result of [CanonicalURL].
	URL string
	// Header holds the fields that belong in the key, by lower-case name. The
	// cookie subset is the field "cookie".
	Header map[string][]string
	Body   []byte
}

// A Key is the SHA-256 digest that names a query within a site.
type Key [sha256.Size]byte

// Key hashes the query for the named site. Each part is preceded by its length,
// so no two queries are hashed from the same bytes.
func (q Query) Key(site string) Key {
	b := make([]byte, 0, 256)
	count := func(n int) { b = binary.AppendUvarint(b, uint64(n)) }
	text := func(s string) {
		count(len(s))
		b = append(b, s...)
	}

	text(version)
	text(site)
	text(q.Method)
	text(q.URL)
	count(len(q.Header))
	names := make([]string, 0, 4)
	for name := range q.Header {
		names = append(names, name)
	}
	slices.SortStableFunc(names, strings.Compare)
	for _, name := range names {
		text(name)
		count(len(q.Header[name]))
		for _, value := range q.Header[name] {
			text(value)
		}
	}
	count(len(q.Body))
	return sha256.Sum256(append(b, q.Body...))
}

// Multihash returns the key as a multihash, which is its address on the DHT.
func (k Key) Multihash() []byte {
	const sha2256 = 0x12
	return append([]byte{sha2256, sha256.Size}, k[:]...)
}

// String returns the multihash in hexadecimal.
func (k Key) String() string { return hex.EncodeToString(k.Multihash()) }
