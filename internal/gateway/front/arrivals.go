package front

import (
	"context"
	"net/http"
	"regexp"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
)

const (
	// minWeight is the lightest page that is worth a start page: twice what that costs, with the shim.
	minWeight = 90_000
	// A page is weighed again after weightLifetime, as more of its files may have been stored by then.
	maxWeights, weightLifetime = 4096, time.Second
)

// A heavyPage is a shared page for which a start page can stand, and that may be worth one.
type heavyPage struct {
	query  *policy.Query
	header policy.Header
	csp    inject.Policy
	weight weight
}

// arrivals recognises the requests with which newcomers begin to load a heavy page. It is safe for concurrent use.
type arrivals struct {
	cfg      Config
	crawlers *regexp.Regexp
	referred *referred
	weights  *lru.Table[digest.Key, weight]
}

func newArrivals(cfg Config) *arrivals {
	return &arrivals{
		cfg:      cfg,
		crawlers: regexp.MustCompile(`(?i)bot\b|crawl|spider|slurp|preview|externalhit|lighthouse|inspection|googleother|https?://`),
		referred: newReferred(cfg.Engine.Site),
		weights:  lru.New[digest.Key, weight](maxWeights),
	}
}

// isNewcomer reports whether a person has come to a page from outside the site.
func (a *arrivals) isNewcomer(r *http.Request) bool {
	h := r.Header
	fromOutside := h.Get("Sec-Fetch-Site") != "same-origin"
	isPrefetch := h["Sec-Purpose"] != nil
	return h.Get("Sec-Fetch-Dest") == "document" && fromOutside && !isPrefetch && !a.crawlers.MatchString(r.UserAgent())
}

// isStartPageFetch reports whether a request may be a start page's for the real page. The page's
// files will then come from the site too.
func isStartPageFetch(r *http.Request) bool {
	h := r.Header
	return h.Get("Sec-Fetch-Dest") == "empty" && h.Get("Accept") == "text/html" && h.Get(policy.KeyHeader) == ""
}

// heavyPage returns the page that a request is for, if it is one. With fetch set it has the node get a copy
// if it has none, and the newcomers who come meanwhile share that fetch.
func (a *arrivals) heavyPage(r *http.Request, fetch bool) (heavyPage, bool) {
	site := a.cfg.Engine.Site()
	if !a.cfg.Inject || r.Method != http.MethodGet || !site.Shim || site.Consent == "page" {
		return heavyPage{}, false
	}
	q, reason := policy.Match(site, gateway.Describe(a.cfg.Site, r))
	if reason != "" {
		return heavyPage{}, false
	}
	header, w := a.examine(r.Context(), q, fetch)
	w = w.atLeast(a.referred.weight(q.Key))
	p := heavyPage{
		query:  q,
		header: header,
		csp:    inject.ParsePolicy(header["content-security-policy"]),
		weight: w,
	}
	return p, w.total() >= minWeight && q.Selects(header) && !p.csp.RequiresTrustedTypes()
}

// isWorthwhile reports whether enough of a page is known to be shared. That may have changed since its newcomer came.
func (a *arrivals) isWorthwhile(p heavyPage) bool {
	latest, _ := a.weights.Get(p.query.Key)
	return max(p.weight.known, latest.known, a.referred.weight(p.query.Key)) >= minWeight
}

// examine returns the header of a page's shared copy, and its weight. That is zero if there is no
// such copy, or if a start page cannot stand for it.
func (a *arrivals) examine(ctx context.Context, q *policy.Query, fetch bool) (policy.Header, weight) {
	w, known := a.weights.Get(q.Key)
	if known {
		header, fresh := storedHeader(ctx, a.cfg.Engine, q.Fetch.URL)
		if fresh || w.known == 0 {
			return header, w
		}
	}

	answer, ok := a.copyOf(ctx, q, fetch)
	if !ok {
		return nil, weight{}
	}
	resp := answer.Response
	defer resp.Body.Close()
	w = weight{}
	if answer.Source != policy.FromOrigin || answer.Reason.Shareable() {
		w = weigh(ctx, a.cfg.Engine, q.Fetch.URL, resp)
	}
	a.weights.Put(q.Key, w, weightLifetime)
	return resp.Header, w
}

func (a *arrivals) copyOf(ctx context.Context, q *policy.Query, fetch bool) (engine.Answer, bool) {
	if !fetch {
		return a.cfg.Engine.Hit(ctx, q.Fetch.Request())
	}
	answer, err := a.cfg.Engine.Do(ctx, q.Fetch.Request())
	return answer, err == nil && !answer.Passed()
}
