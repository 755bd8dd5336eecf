package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A random is one group's own source, so that a change to a group leaves the others alone.
type random struct{ *rand.Rand }

func newRandom(seed uint64, group string) random {
	return random{rand.New(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed, group))))}
}

func pick[T any](r random, choices ...T) T { return choices[r.IntN(len(choices))] }

func (r random) oneIn(n int) bool { return r.IntN(n) == 0 }

// join returns up to most of the choices, with a separator between them.
func (r random) join(most int, separator string, choices ...string) string {
	parts := make([]string, r.IntN(most+1))
	for i := range parts {
		parts[i] = pick(r, choices...)
	}
	return strings.Join(parts, separator)
}

func (r random) bytes(length int) []byte {
	data := make([]byte, length)
	for i := range data {
		data[i] = byte(r.Uint32())
	}
	return data
}

func (r random) digest() [32]byte { return [32]byte(r.bytes(32)) }

// number returns an integer of any width that JavaScript holds exactly.
func (r random) number() int64 { return r.Int64N(1 << r.IntN(54)) }

func (r random) keyPair() (ed25519.PublicKey, ed25519.PrivateKey) {
	private := ed25519.NewKeyFromSeed(r.bytes(ed25519.SeedSize))
	return ed25519.PublicKey(private[ed25519.SeedSize:]), private
}

// mutate returns a copy of data with one small change.
func (r random) mutate(data []byte) []byte {
	data = slices.Clone(data)
	if len(data) == 0 {
		return r.bytes(1)
	}
	at := r.IntN(len(data))
	switch r.IntN(7) {
	case 0:
		return data[:at]
	case 1:
		return slices.Delete(data, at, at+1)
	case 2:
		return slices.Insert(data, at, r.bytes(1)...)
	case 3:
		return append(data, r.bytes(1+r.IntN(3))...)
	case 4:
		data[at] = pick[byte](r, 0, 1, 0x7f, 0x80, 0xff)
	default:
		data[at] ^= 1 << r.IntN(8)
	}
	return data
}
