package crowdcache

import (
	"crypto/ed25519"
	"errors"
	"net/http"

	"github.com/crowdcache/crowdcache/internal/gateway/signing"
)

// Sign wraps an origin's handler so that the peer who fetches a response can
// share it at once, with no second fetch by a witness.
//
// It acts only on a peer's fetch for the swarm. For that, next sees nothing but
// what is in the key and what the route forwards, and a response that can be
// shared is signed. If it cannot, and something was left out, next is called again
// with the request as it came. Every other request reaches next untouched.
//
// A response goes out unsigned, for a witness to cover, if it is over 16 MiB or
// next flushes it. Put compression outside Sign, and inside it whatever sets
// headers such as Content-Security-Policy.
func Sign(s *Site, key ed25519.PrivateKey, next http.Handler) (http.Handler, error) {
	if key == nil {
		return nil, errors.New("there is no key; pass the result of LoadKey")
	}
	if err := s.check(key); err != nil {
		return nil, err
	}
	return signing.Handler(s.parsed, key, next), nil
}
