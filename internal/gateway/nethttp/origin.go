package nethttp

import (
	"bytes"
	"context"
	"net/http"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// UserAgent goes with a fetch for the swarm, unless the route sends the caller's.
const UserAgent = "crowdcache"

// Origin is an [engine.Origin] over a round tripper.
type Origin struct {
	http.RoundTripper
	// Public sends the fetches that are for public addresses only. Without it they fail.
	Public *Public
	// Habits is optional. It spares origins some requests.
	Habits *Habits
}

// Fetch implements [engine.Origin].
//
// The round tripper asks for gzip and decodes it. That is right for a body which the origin compressed
// because it was asked to, and wrong for one that it always sends so, such as a .tar.gz. Where the response
// leaves that in doubt, an exact fetch is repeated with no offer of gzip.
func (o Origin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	resp, err := o.send(ctx, f, f.Exact && o.Habits.hasStoredGzip(f.URL))
	if err != nil {
		return nil, err
	}
	header := policy.Unmarked(Lower(resp.Header))
	if !resp.Uncompressed {
		return &engine.Response{Status: resp.StatusCode, Header: header, Body: resp.Body}, nil
	}

	kind := kindOf(f.URL, resp.StatusCode, header)
	inDoubt := !kind.isNegotiated() && !o.Habits.negotiates(kind)
	if inDoubt && f.Exact && kind.mayBeRepeated() {
		_ = resp.Body.Close()
		return o.repeat(ctx, f, kind)
	}
	policy.Decoded(header)
	if inDoubt {
		policy.Guessed(header)
	}
	return &engine.Response{Status: resp.StatusCode, Header: header, Body: resp.Body}, nil
}

func (o Origin) repeat(ctx context.Context, f policy.Fetch, first responseKind) (*engine.Response, error) {
	resp, err := o.send(ctx, f, true) //nolint:bodyclose // The engine closes it.
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == first.status {
		o.Habits.note(first, resp.Header.Get("Content-Encoding") != "")
	}
	return &engine.Response{Status: resp.StatusCode, Header: policy.Unmarked(Lower(resp.Header)), Body: resp.Body}, nil
}

func (o Origin) send(ctx context.Context, f policy.Fetch, identity bool) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, f.Method, f.URL, bytes.NewReader(f.Body))
	if err != nil {
		return nil, err
	}
	Verbatim(req.URL)
	req.Header = Canonical(f.Header)
	if !f.Header.Has("user-agent") {
		req.Header.Set("User-Agent", UserAgent)
	}
	if f.Referer != "" && !f.Header.Has("referer") {
		req.Header.Set("Referer", f.Referer)
	}
	if identity {
		req.Header.Set("Accept-Encoding", "identity")
	}
	if !f.PublicOnly {
		return o.RoundTrip(req)
	}
	if o.Public == nil {
		return nil, ErrPrivate
	}
	return o.Public.RoundTrip(req)
}
