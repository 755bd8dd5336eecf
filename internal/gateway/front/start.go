package front

import (
	"context"
	"encoding/base64"
	"fmt"
	"html"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/encode"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

const (
	// minWeight is the lightest page that is worth a start page: twice what that costs, with the shim.
	minWeight = 90_000
	// A page is weighed again after weightLifetime, as more of its files may have been stored by then.
	maxWeights, weightLifetime = 4096, 5 * time.Second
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
	cfg      Config
	crawlers *regexp.Regexp
	weights  *lru.Table[digest.Key, int64]
	// served counts the start pages, and spared the bytes of the pages that they stood for.
	served, spared atomic.Int64
}

func newStarter(cfg Config) *starter {
	return &starter{
		cfg:      cfg,
		crawlers: regexp.MustCompile(`(?i)bot\b|crawl|spider|slurp|preview|externalhit|lighthouse|inspection|googleother|https?://`),
		weights:  lru.New[digest.Key, int64](maxWeights),
	}
}

// serve answers with the start page if that will pay, and reports whether it has.
func (s *starter) serve(w http.ResponseWriter, r *http.Request) bool {
	site := s.cfg.Engine.Site()
	if !s.cfg.Inject || !s.isNewcomer(r) || !site.Shim || site.Consent == "page" {
		return false
	}
	q, reason := policy.Match(site, gateway.Describe(s.cfg.Site, r))
	if reason != "" {
		return false
	}
	holders, stunPort := s.cfg.Browsers.Holders(q.Key)
	if len(holders) == 0 {
		return false
	}
	header, weight := s.examine(r.Context(), q)
	csp := inject.ParsePolicy(header["content-security-policy"])
	if weight < minWeight || !q.Selects(header) || csp.RequiresTrustedTypes() {
		return false
	}

	s.served.Add(1)
	s.spared.Add(weight)
	s.write(w, r, header, s.page(q.URL, csp, holders, stunPort))
	return true
}

// isNewcomer reports whether a person has come to a page from outside the site.
func (s *starter) isNewcomer(r *http.Request) bool {
	h := r.Header
	fromOutside := h.Get("Sec-Fetch-Site") != "same-origin"
	isPrefetch := h["Sec-Purpose"] != nil
	return h.Get("Sec-Fetch-Dest") == "document" && fromOutside && !isPrefetch && !s.crawlers.MatchString(r.UserAgent())
}

// examine returns the header of a page's shared copy, and what the page weighs with its files. The weight
// is zero if there is no such copy, or if a start page cannot stand for it.
func (s *starter) examine(ctx context.Context, q *policy.Query) (policy.Header, int64) {
	weight, known := s.weights.Get(q.Key)
	if known {
		header, fresh := storedHeader(ctx, s.cfg.Engine, q.Fetch.URL)
		if fresh || weight == 0 {
			return header, weight
		}
	}

	// If the copy has expired, this fetches the next, and the newcomers who come meanwhile share the fetch.
	answer, err := s.cfg.Engine.Do(ctx, q.Fetch.Request())
	if err != nil || answer.Passed() {
		return nil, 0
	}
	resp := answer.Response
	defer resp.Body.Close()
	weight = 0
	if answer.Source != policy.FromOrigin || answer.Reason.Shareable() {
		weight = weigh(ctx, s.cfg.Engine, q.Fetch.URL, resp)
	}
	s.weights.Put(q.Key, weight, weightLifetime)
	return resp.Header, weight
}

func (s *starter) page(url string, csp inject.Policy, holders []wire.PeerID, stunPort int) string {
	tag := s.cfg.tag()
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
		body, _ = encode.Compress(strings.NewReader(page), encode.Gzip) // A string does not fail.
		h.Set("Content-Encoding", string(encode.Gzip))
	}
	h.Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // It fails only if the client has gone.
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
