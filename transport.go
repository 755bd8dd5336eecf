package crowdcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
	"github.com/crowdcache/crowdcache/internal/strong/stronghttp"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// IntegrityHeader pins the body of a request's response, with a Subresource
// Integrity value such as "sha384-oqVu...". A pinned body needs no signature to
// be shared. If the origin's own body does not match, reading it fails with
// [ErrIntegrity]. The field is not sent on.
const IntegrityHeader = "Crowdcache-Integrity"

// ErrIntegrity reports a body that does not match its [IntegrityHeader].
var ErrIntegrity = policy.ErrIntegrity

// Transport returns a round tripper that answers through the swarm where the
// site's routes allow, and sends every other request to its origin untouched.
func (p *Peer) Transport() http.RoundTripper { return transport{p, p.origin} }

type transport struct {
	peer   *Peer
	origin http.RoundTripper // for callers' own requests
}

// A requestError is the caller's mistake, and not the origin's.
type requestError struct{ error }

func (t transport) RoundTrip(original *http.Request) (*http.Response, error) {
	own := new(*original) // A round tripper must not change its request.
	req, err := describe(own)
	if err != nil {
		closeBody(own)
		return nil, err
	}
	start := time.Now()
	if trace.On(t.peer.log) {
		t.traceQuery(req)
	}
	strong := t.peer.strong.inside.Load() && t.peer.strong.routes.Covers(req)
	answer, send, err := t.answer(own.Context(), req, strong)
	defer func() {
		if t.peer.countRequest(req.URL, answer.Outcome); trace.On(t.peer.log) {
			trace.Step(t.peer.log, "answer", start, "source", answer.Source, "reason", answer.Reason)
		}
	}()

	var resp *http.Response
	switch {
	case err != nil:
		closeBody(own)
		return nil, err
	case answer.Response != nil:
		closeBody(own)
		resp = nethttp.Response(original, answer.Response)
	default:
		if resp, err = send(own); err != nil {
			answer.Reason = failure(err)
			return nil, err
		}
		if resp.StatusCode < 400 && policy.Changes(t.peer.site(), req) {
			t.invalidate(own, req.URL, resp.Header)
		} else if answer.Reason == policy.Reload && req.Body == nil {
			t.peer.node.Engine().Compare(req, resp.StatusCode, nethttp.Lower(resp.Header))
		}
		if resp.Request = original; req.Pinned(resp.StatusCode) {
			resp.Body = nethttp.Body{Reader: req.Pin.Check(resp.Body), Closer: resp.Body}
		}
	}
	if strong {
		stronghttp.Unkeepable(resp)
		if answer.Source != policy.FromOrigin && req.Method != http.MethodHead {
			t.peer.metrics.countBytes(answer.Source, resp.ContentLength)
		}
	}
	resp.Header.Add("Cache-Status", answer.CacheStatus())
	// The engine counts its own bytes, and the body of a 101 is the connection.
	if answer.Source == policy.FromOrigin && answer.Reason != policy.Revalidated && resp.StatusCode != http.StatusSwitchingProtocols {
		resp.Body = originBody{resp.Body, t.peer.metrics}
	}
	return resp, nil
}

type sender func(*http.Request) (*http.Response, error)

// answer returns a cache's answer, and for one that has no response, the way to the origin.
func (t transport) answer(ctx context.Context, req *policy.Request, strong bool) (answer engine.Answer, send sender, err error) {
	switch routes := t.peer.strong.routes; {
	case !strong:
		answer, err = t.peer.node.Engine().Do(ctx, req)
	case !policy.Changes(t.peer.site(), req):
		answer, err = routes.Read(ctx, req)
	default:
		answer.Outcome = policy.Forwarded(policy.Method)
		return answer, func(r *http.Request) (*http.Response, error) { return routes.Write(r, req.URL) }, nil
	}
	return answer, t.origin.RoundTrip, err
}

// failure returns the reason for a request that could not be sent.
func failure(err error) policy.Reason {
	if errors.Is(err, coherent.ErrUnreachable) || errors.Is(err, coherent.ErrOutside) {
		return policy.NoHome
	}
	return policy.Unreachable
}

func (t transport) traceQuery(req *policy.Request) {
	step := func(name string, attrs ...any) { t.peer.log.Log(context.Background(), trace.Level, name, attrs...) }
	q, reason := policy.Match(t.peer.site(), req)
	if q == nil {
		step("route", "url", req.URL, "refused", reason)
		return
	}
	step("route", "match", q.Route.Match, "trust", map[bool]string{false: "signed", true: "members"}[q.Route.Members])
	step("query", "method", q.Fetch.Method, "url", q.Fetch.URL, "headers", q.Fetch.Header, "body-bytes", len(q.Fetch.Body), "stripped", q.Reduced)
	step("key", "multihash", q.Key)
}

// aliasKey is the context key of a function that turns a URL at the gateway into the
// origin's, and leaves any other alone.
type aliasKey struct{}

// invalidate drops the copies of a request's URL, and of those on the same origin that
// its response points to (RFC 9111, section 4.4).
func (t transport) invalidate(r *http.Request, target string, response http.Header) {
	copies := t.peer.node.Engine()
	copies.Invalidate(target)
	base, err := url.Parse(target)
	if err != nil {
		return
	}
	for _, reference := range slices.Concat(response["Location"], response["Content-Location"]) {
		u, err := base.Parse(reference)
		if err != nil {
			continue
		}
		if alias, ok := r.Context().Value(aliasKey{}).(func(*url.URL) *url.URL); ok && !sameOrigin(u, base) {
			u = alias(u)
		}
		if sameOrigin(u, base) {
			copies.Invalidate(absolute(u))
		}
	}
}

func sameOrigin(a, b *url.URL) bool {
	first, err := digest.CanonicalURL(a.Scheme+"://"+a.Host, nil)
	second, _ := digest.CanonicalURL(b.Scheme+"://"+b.Host, nil)
	return err == nil && first == second
}

func absolute(u *url.URL) string { return u.Scheme + "://" + u.Host + nethttp.Target(u) }

// describe returns r as the engine takes it, and removes from r what is meant
// for crowdcache alone.
func describe(r *http.Request) (*policy.Request, error) {
	var pin *policy.Pin
	if values := r.Header.Values(IntegrityHeader); len(values) > 0 {
		var err error
		if pin, err = policy.ParsePin(strings.Join(values, " ")); err != nil {
			return nil, requestError{fmt.Errorf("crowdcache: the %s header: %w", IntegrityHeader, err)}
		}
		r.Header = r.Header.Clone()
		r.Header.Del(IntegrityHeader)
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

func closeBody(r *http.Request) {
	if r.Body != nil {
		_ = r.Body.Close() // Nothing more is wanted of it.
	}
}
