package visitor

import (
	"context"
	"maps"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Do answers a page's request to its own origin. It is the engine's answer, unless that is a
// shared response which a browser would not take.
func (v *Visitor) Do(ctx context.Context, req *policy.Request) (engine.Answer, error) {
	var browser policy.Browser
	q, reason := browser.Match(v.site, req)
	if reason != "" {
		return engine.Pass(reason), nil
	}
	answer, err := v.engine.Do(ctx, req)
	if err != nil || answer.Source == policy.FromOrigin {
		return answer, err
	}
	resp := answer.Response
	reason = browser.Refusal(resp.Status, resp.Header)
	if !browser.Selects(q, resp.Header) {
		reason = policy.Vary
	}
	if reason != "" {
		_ = resp.Body.Close()
		return engine.Pass(reason), nil
	}
	return answer, nil
}

// origin is the [engine.Origin] as a page reaches it: through the browser's own cache.
type origin struct{ *Visitor }

// Fetch implements [engine.Origin].
func (o origin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	f.Header = maps.Clone(f.Header)
	// The browser's cache does the validating. From a page these would need a preflight.
	delete(f.Header, "if-none-match")
	delete(f.Header, "if-modified-since")

	// No purge reaches that cache, so it must ask the origin for what is to be shared. With
	// no node it is the only cache that there is.
	_, attached := o.currentNode()
	if attached && len(o.site.Keys) > 0 && f.Header.Has(policy.KeyHeader) {
		f.Header.Set("cache-control", "max-age=0")
	}
	return o.platform.Fetch(ctx, f)
}
