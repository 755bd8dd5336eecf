package gateway

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// integrityHeader is crowdcache.IntegrityHeader, which says what it does.
const integrityHeader = "Crowdcache-Integrity"

// A requestError is the caller's mistake, and not the origin's.
type requestError struct{ error }

// describe returns r as the engine takes it, and removes from r what is meant
// for crowdcache alone.
func describe(r *http.Request) (*policy.Request, error) {
	var pin *policy.Pin
	if values := r.Header.Values(integrityHeader); len(values) > 0 {
		parsed, err := policy.ParsePin(strings.Join(values, " "))
		if err != nil {
			return nil, requestError{fmt.Errorf("crowdcache: the %s header: %w", integrityHeader, err)}
		}
		pin = parsed
		r.Header = r.Header.Clone()
		r.Header.Del(integrityHeader)
		r.Header.Del("Accept-Encoding") // The digest is of the decoded body.
	}
	req := nethttp.Request(r, absolute(r.URL))
	req.Pin = pin
	if r.URL.User != nil && !req.Header.Has("authorization") {
		req.Header.Set("authorization", "") // The origin's transport may make one of it.
	}
	if r.Host != "" && !strings.EqualFold(r.Host, strings.TrimSuffix(r.URL.Host, ":")) {
		req.Header.Set("host", r.Host)
	}
	dropEmptyAgent(req)
	return req, nil
}

// dropEmptyAgent removes a User-Agent that only tells net/http to send none.
func dropEmptyAgent(req *policy.Request) {
	if req.Header.Get("user-agent") == "" {
		delete(req.Header, "user-agent")
	}
}

func absolute(u *url.URL) string { return u.Scheme + "://" + u.Host + nethttp.Target(u) }
