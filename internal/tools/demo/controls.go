package demo

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"sync"
)

// controlsHandler serves the pages' counters and button. It has a server of its own, so
// that the origin can count every request that it gets.
func (d *demo) controlsHandler(origin, thirdParty *counter) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /requests", func(w http.ResponseWriter, r *http.Request) {
		byServer := map[string]any{"origin": origin.counts(), "thirdParty": thirdParty.counts()}
		counts, _ := json.Marshal(byServer) // Numbers encode.
		w.Header().Set("Cache-Control", "no-store")
		fixed("application/json", counts)(w, r)
	})
	mux.HandleFunc("POST /visitors", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Origin") != d.origin.url {
			http.Error(w, "Only the demo's own pages may add a visitor.", http.StatusForbidden)
			return
		}
		if err := d.visitors.add(window{url: d.origin.url + "/", width: 1000}); err != nil {
			const advice = "No window opened: %v. Open %s in a private window, or in another browser."
			http.Error(w, fmt.Sprintf(advice, err, d.origin.url+"/"), http.StatusServiceUnavailable)
			return
		}
		fixed("text/plain", []byte("A new visitor has a window of its own. Follow the links there."))(w, r)
	})
	d.surge.addControls(mux, d.visitors)
	return withHeader("Access-Control-Allow-Origin", d.origin.url, mux)
}

// A counter counts a handler's requests by path. It is safe for concurrent use.
type counter struct {
	next   http.Handler
	mu     sync.Mutex
	byPath map[string]int
}

func newCounter(next http.Handler) *counter {
	return &counter{next: next, byPath: map[string]int{}}
}

func (c *counter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	const maxPaths = 1000
	c.mu.Lock()
	if len(c.byPath) < maxPaths {
		c.byPath[r.URL.Path]++
	}
	c.mu.Unlock()
	c.next.ServeHTTP(w, r)
}

func (c *counter) counts() map[string]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.byPath)
}
