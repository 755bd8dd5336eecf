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
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

const (
	// maxBody leaves room in a value for the header.
	maxBody = coherent.MaxValue - 128<<10
	// streamAfter is how long a body of no stated length may take before it counts as a stream.
	streamAfter = 2 * time.Second
)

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

// Do answers from the cache, or else passes the request to the origin, which is never out of date.
// It fails only if ctx is done.
func (r reader) Do(ctx context.Context, req *policy.Request) (engine.Answer, error) {
	q, reason := policy.MatchStrong(r.site(), req)
	if reason != "" {
		return pass(reason), ctx.Err()
	}
	if req.Pin != nil {
		return pass(policy.RequestHeader), ctx.Err()
	}
	p, source, err := r.readPage(ctx, q)
	switch {
	case err != nil:
		return pass(policy.NoHome), ctx.Err()
	case p.Refusal != "":
		return pass(p.Refusal), ctx.Err()
	case !q.Selects(p.Header):
		return pass(policy.Vary), ctx.Err()
	}
	outcome := policy.Outcome{Source: source}
	if source == policy.FromOrigin {
		outcome.Reason = policy.NotFound
	}
	return engine.Answer{Outcome: outcome, Response: p.response(q)}, nil
}

// Forward sends a read straight to the origin.
func (reader) Forward(origin http.RoundTripper, r *http.Request, _ *policy.Request) (*http.Response, error) {
	return origin.RoundTrip(r)
}

func (r reader) readPage(ctx context.Context, q *policy.Query) (page, policy.Source, error) {
	result, err := r.cluster.Read(ctx, coherent.Query{
		Face:    faceName,
		Key:     keyOf(q, q.Route.Tables),
		Tables:  q.Route.Tables,
		Request: codec.Append(nil, &fetch{q.Fetch}),
	})
	if err != nil {
		return page{}, "", err
	}
	var p page
	err = codec.Decode(result.Value, &p)
	return p, result.Source, err
}

func keyOf(q *policy.Query, tables []string) digest.Key {
	return digest.Query{Method: faceName, URL: strings.Join(tables, " "), Body: q.Key[:]}.Key("")
}

// response returns as much of the page as the query asks for.
func (p *page) response(q *policy.Query) *engine.Response {
	now := time.Now()
	f := &fmd.FMD{Status: p.Status, Made: now} // It has just been confirmed.
	f.Body.Length = int64(len(p.Body))
	view := q.View(f, p.Header, now)
	body := bytes.NewReader(p.Body[view.From:view.To])
	return &engine.Response{Status: view.Status, Header: view.Header, Body: io.NopCloser(body)}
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
	if query.Key != keyOf(q, query.Tables) { // It would be kept as another page.
		return nil, 0, errSiteFile
	}
	p, lifetime := f.fetch(ctx, q)
	switch p.Refusal {
	case "":
	case policy.Unreachable, policy.OriginError:
		p.Refusal = policy.OriginError
		lifetime = time.Second
	default:
		lifetime = time.Minute
	}
	return codec.Append(nil, &p), lifetime, ctx.Err()
}

var errStream = errors.New("the body goes on")

// fetch returns the origin's page for a query, and how long it may be kept.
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
		timer := time.AfterFunc(streamAfter, func() { cancel(errStream) })
		defer timer.Stop()
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBody+1))
	switch {
	case err != nil && errors.Is(context.Cause(ctx), errStream):
		return page{Refusal: policy.Stream}, 0
	case err != nil:
		return page{Refusal: policy.Unreachable}, 0
	case len(body) > maxBody:
		return page{Refusal: policy.TooLarge}, 0
	}
	header := policy.Stored(policy.EndToEnd(resp.Header))
	delete(header, "date")
	return page{Status: resp.Status, Header: header, Body: body}, lifetime
}
