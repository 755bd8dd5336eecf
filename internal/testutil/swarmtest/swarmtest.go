// Package swarmtest has what the tests of several packages need.
package swarmtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Loopback is the address that test peers listen on.
const Loopback = "/ip4/127.0.0.1/tcp/0"

// Main runs a package's tests, and fails if they leave a goroutine behind.
func Main(m *testing.M) { goleak.VerifyTestMain(m) }

// Random returns n random bytes.
func Random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// Key returns a new site key, and its public half as a site file lists it.
func Key() (ed25519.PrivateKey, string) {
	key := ed25519.NewKeyFromSeed(Random(ed25519.SeedSize))
	return key, site.FormatKey(ed25519.PublicKey(key[ed25519.SeedSize:]))
}

// Site parses a site file.
func Site(t testing.TB, text string) *site.Site {
	t.Helper()
	s, err := site.Parse("site.json", []byte(text), nil)
	Must(t, err)
	return s
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for something that happens in the background. Its limit is no
// speed target: it only keeps a broken test from hanging.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for limit := time.Now().Add(30 * time.Second); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// An Origin is an HTTP server on loopback that records its requests.
type Origin struct {
	*httptest.Server
	mu   sync.Mutex
	seen []*http.Request
}

// NewOrigin starts an origin, over TLS if secure is set, until the test ends.
func NewOrigin(t testing.TB, secure bool, handler http.HandlerFunc) *Origin {
	o := new(Origin)
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.seen = append(o.seen, r.Clone(r.Context()))
		o.mu.Unlock()
		handler(w, r)
	}))
	if secure {
		o.EnableHTTP2 = true
		o.StartTLS()
	} else {
		o.Start()
	}
	t.Cleanup(func() {
		o.CloseClientConnections()
		o.Close()
	})
	return o
}

// Seen returns the requests so far.
func (o *Origin) Seen() []*http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.seen
}

// Expect fails the test unless the origin has seen exactly n requests.
func (o *Origin) Expect(t testing.TB, n int) {
	t.Helper()
	if got := len(o.Seen()); got != n {
		t.Fatalf("the origin saw %d requests, want %d", got, n)
	}
}

// Static serves one shareable body at every path.
func Static(body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "public, max-age=300")
		_, _ = w.Write(body) // It fails only if the client has gone.
	}
}
