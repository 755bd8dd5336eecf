package gateway

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// updateCopies drops the copies that the response to a forwarded request shows to be out of date.
func (g *Gateway) updateCopies(ctx context.Context, req *policy.Request, reason policy.Reason, resp *http.Response) {
	switch {
	case resp.StatusCode < 400 && policy.Changes(g.engine.Site(), req):
		g.invalidate(changedBy(ctx, req.URL, resp.Header))
	case reason == policy.Reload && req.Body == nil:
		g.engine.Compare(req, resp.StatusCode, nethttp.Lower(resp.Header))
	}
}

// invalidate drops the copies of what a write has changed.
func (g *Gateway) invalidate(urls []string) {
	if g.purger != nil {
		g.spread(urls)
	}
	for _, url := range urls {
		g.engine.Invalidate(url)
	}
}

// changedBy returns a write's URL, and those on the same origin that its response points to (RFC 9111, section 4.4).
func changedBy(ctx context.Context, target string, response http.Header) []string {
	urls := []string{target}
	base, err := url.Parse(target)
	if err != nil {
		return urls
	}
	for _, reference := range slices.Concat(response["Location"], response["Content-Location"]) {
		u, err := base.Parse(reference)
		if err != nil {
			continue
		}
		if !nethttp.SameOrigin(u, base) {
			u = resolveAlias(ctx, u)
		}
		if nethttp.SameOrigin(u, base) && absolute(u) != target {
			urls = append(urls, absolute(u))
		}
	}
	return urls
}

// An alias is the host by which a client knows the proxy. The origin may use it in its responses.
type alias struct {
	host   string
	origin *url.URL
}

type aliasKey struct{}

func withAlias(ctx context.Context, a alias) context.Context {
	return context.WithValue(ctx, aliasKey{}, a)
}

// resolveAlias turns a URL at the proxy into the origin's, and leaves any other alone.
func resolveAlias(ctx context.Context, u *url.URL) *url.URL {
	a, ok := ctx.Value(aliasKey{}).(alias)
	if ok && strings.EqualFold(u.Host, a.host) {
		return originURL(a.origin, u)
	}
	return u
}
