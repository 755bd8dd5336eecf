package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// Transport returns a round tripper that answers through the swarm where the site's routes
// allow, and sends every other request to its origin untouched.
func (g *Gateway) Transport() http.RoundTripper {
	return transport{Gateway: g, origin: g.origins.Base, gunzips: g.origins.Gunzips}
}

type transport struct {
	*Gateway
	origin http.RoundTripper // for callers' own requests
	// gunzips is set if origin would decode a response for a caller that names no coding.
	gunzips bool

	// A proxy sets these two.
	seen   *seenLinks
	finish func(*http.Request, *http.Response, policy.Outcome)
}

func (t transport) RoundTrip(original *http.Request) (*http.Response, error) {
	r := new(*original) // A round tripper must not change its request.
	req, err := describe(r)
	if err != nil {
		closeBody(r)
		return nil, err
	}
	start := time.Now()
	t.traceQuery(req)

	backend := t.backendFor(req)
	if t.seen != nil {
		backend = t.seen.guard(backend, req)
	}
	resp, outcome, err := t.respond(backend, r, req)
	t.metrics.CountRequest(req.URL, outcome)
	t.traceAnswer(start, outcome)
	if err != nil {
		return nil, err
	}

	resp.Request = original
	backend.Finish(resp, req, outcome)
	resp.Header.Add("Cache-Status", outcome.CacheStatus())
	t.countOriginBytes(resp, outcome)
	if t.finish != nil {
		t.finish(r, resp, outcome)
	}
	return resp, nil
}

// respond returns the backend's own response, or else the origin's. The outcome is valid
// even with an error.
func (t transport) respond(backend Backend, r *http.Request, req *policy.Request) (*http.Response, policy.Outcome, error) {
	answer, err := backend.Do(r.Context(), req)
	if err != nil {
		closeBody(r)
		return nil, answer.Outcome, err
	}
	if answer.Response != nil {
		closeBody(r)
		resp := nethttp.Response(r, answer.Response)
		if t.gunzips {
			gunzipLikeNetHTTP(r, resp)
		}
		return resp, answer.Outcome, nil
	}

	resp, err := backend.Forward(t.origin, r, req)
	if err != nil {
		answer.Reason = failureReason(err)
		return nil, answer.Outcome, err
	}
	t.updateCopies(r.Context(), req, answer.Reason, resp)
	if req.Pinned(resp.StatusCode) {
		resp.Body = nethttp.Body{Reader: req.Pin.Check(resp.Body), Closer: resp.Body}
	}
	return resp, answer.Outcome, nil
}

// failureReason returns the reason for a request that could not be forwarded.
func failureReason(err error) policy.Reason {
	if unavailable, ok := errors.AsType[*UnavailableError](err); ok {
		return unavailable.Reason
	}
	return policy.Unreachable
}

func closeBody(r *http.Request) {
	if r.Body != nil {
		_ = r.Body.Close() // Nothing more is wanted of it.
	}
}

// countOriginBytes has a body from the origin counted as it is read.
func (g *Gateway) countOriginBytes(resp *http.Response, o policy.Outcome) {
	fromCache := o.Source != policy.FromOrigin || o.Reason == policy.Revalidated || o.Sliced
	// A cache counts its own bytes, and the body of a 101 is the connection.
	if fromCache || resp.StatusCode == http.StatusSwitchingProtocols {
		return
	}
	resp.Body = originBody{ReadCloser: resp.Body, metrics: g.metrics}
}

type originBody struct {
	io.ReadCloser
	metrics Metrics
}

func (b originBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.metrics.CountBytes(policy.FromOrigin, int64(n))
	return n, err
}

func (g *Gateway) traceQuery(req *policy.Request) {
	if !trace.On(g.log) {
		return
	}
	step := func(name string, attrs ...any) { g.log.Log(context.Background(), trace.Level, name, attrs...) }
	q, reason := policy.Match(g.engine.Site(), req)
	if q == nil {
		step("route", "url", req.URL, "refused", reason)
		return
	}
	trust := "signed"
	if q.Route.Members {
		trust = "members"
	}
	step("route", "match", q.Route.Match, "trust", trust)
	step("query", "method", q.Fetch.Method, "url", q.Fetch.URL, "headers", q.Fetch.Header,
		"body-bytes", len(q.Fetch.Body), "stripped", q.Reduced)
	step("key", "multihash", q.Key)
}

func (g *Gateway) traceAnswer(start time.Time, o policy.Outcome) {
	if trace.On(g.log) {
		trace.Step(g.log, "answer", start, "source", o.Source, "reason", o.Reason)
	}
}
