package front

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"html"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
)

// startPage runs under the real page's CSP, so it needs no inline script or style. Its script replaces it with
// the real page, within the same document. Its two other ways there are navigations from the site itself,
// which never get a start page.
const startPage = `<!doctype html><html lang="en"><meta charset="utf-8">` +
	`<meta name="viewport" content="width=device-width,initial-scale=1"><title>{host}</title><link rel="icon" href="data:,">` +
	`<link rel="modulepreload" href="{loader}"{nonce}>{worker}{script}` +
	`<noscript><meta http-equiv="refresh" content="0;url={url}"></noscript>` +
	`<body data-file="{siteFile}" data-peers="{neighbours}" data-stun="{stunPort}"><a href="{url}">Continue to {host}</a>`

// The service worker takes longest to start, so that begins as early as the CSP allows.
const (
	registerWorker = `<script%s>{const s=navigator.serviceWorker;` +
		`s?.getRegistration().then(r=>r||s.register(%q,{updateViaCache:"all"})).catch(()=>{})}</script>`
	prefetchWorker = `<link rel="prefetch" href=%q>`
)

// A starter gives newcomers the start page. It is safe for concurrent use.
type starter struct {
	cfg Config
	// served counts the start pages, and spared the bytes of the pages that they stood for.
	served, spared atomic.Int64
	// compressors has gzip writers, each of which takes longer to make than a start page to compress.
	compressors sync.Pool
}

// serve answers with the start page.
func (s *starter) serve(w http.ResponseWriter, r *http.Request, p heavyPage, holders browsers.Introduction) {
	s.served.Add(1)
	s.spared.Add(p.weight.total())
	s.write(w, r, p.header, s.page(p.query.URL, p.csp, holders.Holders, holders.STUNPort))
}

func (s *starter) page(url string, csp inject.Policy, holders []wire.PeerID, stunPort int) string {
	tag := s.cfg.Tag()
	nonce := csp.Nonce()
	nonceAttribute := ""
	if nonce != "" {
		nonceAttribute = ` nonce="` + html.EscapeString(nonce) + `"`
	}
	worker := fmt.Sprintf(prefetchWorker, tag.Worker)
	if len(csp) == 0 || nonce != "" {
		worker = fmt.Sprintf(registerWorker, nonceAttribute, tag.Worker)
	}
	var neighbours []string
	for _, id := range holders {
		neighbours = append(neighbours, base64.StdEncoding.EncodeToString([]byte(id)))
	}
	return strings.NewReplacer(
		"{host}", html.EscapeString(s.cfg.Site.Hostname()),
		"{url}", html.EscapeString(url),
		"{loader}", tag.Files+"crowdcache.js",
		"{worker}", worker,
		"{neighbours}", strings.Join(neighbours, " "),
		"{stunPort}", strconv.Itoa(stunPort),
		"{nonce}", nonceAttribute,
		"{script}", tag.Element("start.js", nonce),
		"{siteFile}", html.EscapeString(string(s.cfg.SiteFile())),
	).Replace(startPage)
}

// write sends the start page with the real page's header, since it is the real page's document to be.
func (s *starter) write(w http.ResponseWriter, r *http.Request, pageHeader policy.Header, page string) {
	h := w.Header()
	nethttp.Copy(h, pageHeader.Filter(appliesToDocument))
	h.Set("Content-Type", "text/html; charset=utf-8")
	// No cache may take it for the page. With no-store, the page would be kept out of the back/forward cache.
	h.Set("Cache-Control", "private, no-cache")
	h.Set("Vary", "*")
	h.Set("Cache-Status", policy.Forwarded(policy.StartPage).CacheStatus())

	body := []byte(page)
	if encode.Weight(r.Header["Accept-Encoding"], encode.Gzip) > 0 {
		body = s.compress(body)
		h.Set("Content-Encoding", string(encode.Gzip))
	}
	h.Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // It fails only if the client has gone.
}

func (s *starter) compress(page []byte) []byte {
	w, pooled := s.compressors.Get().(*gzip.Writer)
	if !pooled {
		w = gzip.NewWriter(nil)
	}
	defer s.compressors.Put(w)
	var compressed bytes.Buffer
	w.Reset(&compressed)
	_, _ = w.Write(page) // A buffer does not fail.
	_ = w.Close()
	return compressed.Bytes()
}

// appliesToDocument reports whether a field is about the page's document, and not about its bytes.
func appliesToDocument(name string) bool {
	switch name {
	case "accept-ranges", "age", "cdn-cache-control", "content-digest", "content-md5", "date", "etag", "expires",
		"last-modified", "link", "repr-digest", "surrogate-control", "surrogate-key":
		return false
	}
	return true
}
