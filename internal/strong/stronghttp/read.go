// Package stronghttp is the HTTP face of package coherent: the routes with "consistency": "strong".
package stronghttp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

const (
	faceName = "HTTP"
	// maxBody leaves room in a value for the header.
	maxBody = coherent.MaxValue - 128<<10
	// streamAfter is how long a body of no stated length may take before it counts as a stream.
	streamAfter = 2 * time.Second
)

// Routes answers the strong routes, at an edge or at the home.
type Routes struct {
	cluster *coherent.Cluster
	site    func() *site.Site
	// origin takes the fetches for everybody, and verbatim the writes.
	origin   engine.Origin
	verbatim http.RoundTripper
}

// New returns the strong routes of a cluster. It uses the origin only while it is the home.
func New(c *coherent.Cluster, s func() *site.Site, origin engine.Origin, verbatim http.RoundTripper) *Routes {
	r := &Routes{c, s, origin, verbatim}
	c.Handle(faceName, face{r})
	return r
}

// Covers reports whether a request is for a strong route.
func (r *Routes) Covers(req *policy.Request) bool {
	if policy.Unsafe(req.Method) {
		return r.writtenTo(req.URL) != nil
	}
	return policy.StrongRoute(r.site(), req.URL) != nil
}

type face struct{ *Routes }

// A fetch is the request of a query.
type fetch struct{ policy.Fetch }

func (f *fetch) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&f.Method),
		2: codec.Bytes(&f.URL),
		3: codec.Header(&f.Header),
		4: codec.Bytes(&f.Body),
	}
}

// A page is the value of a query: a response, or why each caller must ask the origin itself.
type page struct {
	Refusal policy.Reason
	Status  int
	Header  policy.Header
	Body    []byte
}

func (p *page) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&p.Refusal),
		2: codec.Int(&p.Status),
		3: codec.Header(&p.Header),
		4: codec.Bytes(&p.Body),
	}
}

// Read answers a request that changes nothing. An answer with no response leaves the
// request to its caller: the origin is never out of date. It fails only if ctx is done.
func (r *Routes) Read(ctx context.Context, req *policy.Request) (engine.Answer, error) {
	pass := func(reason policy.Reason) (engine.Answer, error) {
		return engine.Answer{Outcome: policy.Forwarded(reason)}, ctx.Err()
	}
	q, reason := policy.MatchStrong(r.site(), req)
	if reason != "" {
		return pass(reason)
	} else if req.Pin != nil {
		return pass(policy.RequestHeader)
	}
	tables := q.Route.Tables
	result, err := r.cluster.Read(ctx, coherent.Query{
		Face: faceName, Tables: tables, Request: codec.Append(nil, &fetch{q.Fetch}),
		Key: digest.Query{Method: faceName, URL: strings.Join(tables, " "), Body: q.Key[:]}.Key(""),
	})
	var p page
	switch {
	case err != nil, codec.Decode(result.Value, &p) != nil:
		return pass(policy.NoHome)
	case p.Refusal != "":
		return pass(p.Refusal)
	case !q.Selects(p.Header):
		return pass(policy.Vary)
	}

	now := time.Now()
	f := &fmd.FMD{Status: p.Status, Made: now} // It has just been confirmed.
	f.Body.Length = int64(len(p.Body))
	view := q.View(f, p.Header, now)
	answer := engine.Answer{
		Outcome:  policy.Outcome{Source: result.Source},
		Response: &engine.Response{Status: view.Status, Header: view.Header, Body: io.NopCloser(bytes.NewReader(p.Body[view.From:view.To]))},
	}
	if result.Source == policy.FromOrigin {
		answer.Reason = policy.NotFound
	}
	return answer, nil
}

// Read implements [coherent.Face].
func (f face) Read(ctx context.Context, query coherent.Query) ([]byte, time.Duration, error) {
	var asked fetch
	if err := codec.Decode(query.Request, &asked); err != nil {
		return nil, 0, err
	}
	q, _ := policy.MatchStrong(f.site(), asked.Request())
	// While the two differ, the home may void other tables than the edge has in mind.
	if q == nil || !strings.EqualFold(strings.Join(q.Route.Tables, " "), strings.Join(query.Tables, " ")) {
		return nil, 0, errSiteFile
	}
	p, lifetime := f.fetch(ctx, q)
	switch p.Refusal {
	case "":
	case policy.Unreachable, policy.OriginError:
		p.Refusal, lifetime = policy.OriginError, time.Second
	default:
		lifetime = time.Minute
	}
	return codec.Append(nil, &p), lifetime, ctx.Err()
}

var (
	errSiteFile = errors.New("the home's site file has another route for this URL")
	errStream   = errors.New("the body goes on")
)

func (f face) fetch(ctx context.Context, q *policy.Query) (page, time.Duration) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	resp, err := f.origin.Fetch(ctx, q.Fetch)
	if err != nil {
		return page{Refusal: policy.Unreachable}, 0
	}
	defer resp.Body.Close()
	lifetime, reason := q.KeepsStrong(resp.Status, resp.Header, time.Now())
	if reason == "" && resp.Header.Length() > maxBody {
		reason = policy.TooLarge
	}
	if reason != "" {
		return page{Refusal: reason}, 0
	}
	if resp.Header.Length() < 0 {
		defer time.AfterFunc(streamAfter, func() { cancel(errStream) }).Stop()
	}
	switch body, err := io.ReadAll(io.LimitReader(resp.Body, maxBody+1)); {
	case err != nil && errors.Is(context.Cause(ctx), errStream):
		return page{Refusal: policy.Stream}, 0
	case err != nil:
		return page{Refusal: policy.Unreachable}, 0
	case len(body) > maxBody:
		return page{Refusal: policy.TooLarge}, 0
	default:
		header := policy.Stored(policy.EndToEnd(resp.Header))
		delete(header, "date")
		return page{Status: resp.Status, Header: header, Body: body}, lifetime
	}
}

// Unkeepable is [policy.Unkeepable] for net/http.
func Unkeepable(resp *http.Response) {
	h := nethttp.Lower(resp.Header)
	policy.Unkeepable(h)
	resp.Header = nethttp.Canonical(h)
}
