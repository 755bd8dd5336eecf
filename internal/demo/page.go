package demo

import (
	"embed"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
)

//go:embed dist
var dist embed.FS

// page serves the page and what belongs to it, and leaves the rest to content.
func (d *demo) page(siteFile []byte, requests *counter, content http.Handler) http.Handler {
	var visitors []string
	for _, v := range d.visitors {
		visitors = append(visitors, v.url)
	}
	index := strings.NewReplacer(
		"{node}", d.nodes[0].url, "{origin}", d.origin.url, "{thirdParty}", d.thirdParty.url, "{visitors}", strings.Join(visitors, " "),
	).Replace(string(built("index.html")))

	mux := http.NewServeMux()
	mux.Handle("/", content)
	mux.Handle("GET /{$}", fixed("text/html", []byte(index)))
	mux.Handle("GET /demo.js", fixed("text/javascript", built("demo.js")))
	mux.Handle("GET /demo.css", fixed("text/css", built("demo.css")))
	mux.Handle("GET /crowdcache.json", fixed("application/json", siteFile))
	mux.Handle("GET /crowdcache-sw.js", fixed("text/javascript", fmt.Appendf(nil, "importScripts(%q);\n", d.nodes[0].url+"/crowdcache-sw.js")))
	mux.Handle("GET /requests", requests)
	return mux
}

// built returns a file of the page. Run has checked that there was a build.
func built(name string) []byte {
	data, _ := dist.ReadFile("dist/" + name)
	return data
}

func fixed(contentType string, body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write(body) // It fails only if the client has gone.
	}
}

// A counter counts requests by path, and serves the counts as JSON. It is safe for
// concurrent use.
type counter struct {
	mu     sync.Mutex
	byPath map[string]int
}

func (c *counter) count(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		const maxPaths = 1000
		c.mu.Lock()
		if c.byPath == nil {
			c.byPath = map[string]int{}
		}
		if len(c.byPath) < maxPaths {
			c.byPath[r.URL.Path]++
		}
		c.mu.Unlock()
		next.ServeHTTP(w, r)
	})
}

func (c *counter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	counts, _ := json.Marshal(c.byPath) // A map of numbers encodes.
	c.mu.Unlock()
	w.Header().Set("Cache-Control", "no-store")
	fixed("application/json", counts)(w, r)
}
