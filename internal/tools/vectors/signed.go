package main

import (
	"crypto/ed25519"
	"reflect"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// A signature that Go made holds in the reader only if both build the same content.

func purges(r random) (vectors []vector) {
	for range 80 {
		public, private := r.keyPair()
		s := &site.Site{Name: r.siteName(), Keys: []ed25519.PublicKey{public}}
		p := wire.NewPurge(s, private, r.digest(), time.UnixMilli(r.number()))
		switch r.IntN(8) {
		case 0:
			p.At ^= 1
		case 1:
			p.Target = r.digest()
		case 2:
			s.Name += "s"
		case 3:
			p.Signature = r.mutate(p.Signature)
		}
		message := wire.Append(nil, &wire.Purges{Purges: []wire.Purge{p}})
		vectors = append(vectors, vector{object{"site": s.Name, "message": message}, p.Genuine(s)})
	}
	return vectors
}

func proofs(r random) (vectors []vector) {
	for range 80 {
		public, private := r.keyPair()
		s := &site.Site{Name: r.siteName(), Keys: []ed25519.PublicKey{public}}
		var witness wire.Contact
		r.fill(reflect.ValueOf(&witness).Elem(), true)
		p := wire.NewProof(s, private, witness, r.bytes(pick(r, 0, 65)), time.UnixMilli(1+r.number()))
		switch r.IntN(10) {
		case 0:
			p.Expires++
		case 1:
			p.Witness.ID += "x"
		case 2:
			p.Witness.Addrs = append(p.Witness.Addrs, "")
		case 3:
			p.BoxKey = r.mutate(p.BoxKey)
		case 4:
			s.Name += "s"
		}
		message := wire.Append(nil, &wire.Witnesses{Proofs: []wire.Proof{p}})
		vectors = append(vectors, vector{object{"site": s.Name, "message": message}, p.Valid(s, time.UnixMilli(0))})
	}
	return vectors
}
