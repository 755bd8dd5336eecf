package gateway

import (
	"context"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

const (
	maxSeenLinks     = 1 << 16
	seenLinkLifetime = 24 * time.Hour
)

// seenLinks protects requests that must reach the origin only once, such as a link that logs its visitor in, or a long poll.
//
// The engine learns that a response is personal by fetching it for everybody, and then has the caller's own request
// sent too. So two kinds of request go to the origin as they are, and never reach the engine: the first for a URL that
// may be of that kind, and all those for a URL whose last response was personal.
//
// It is safe for concurrent use.
type seenLinks struct {
	mu sync.Mutex // makes a look and a note one step
	// keys has the reason why a key's last response was personal, or "".
	keys *lru.Table[digest.Key, policy.Reason]
}

func newSeenLinks() *seenLinks {
	return &seenLinks{keys: lru.New[digest.Key, policy.Reason](maxSeenLinks)}
}

// guard returns a backend for one request that passes such requests, if backend is the engine.
func (s *seenLinks) guard(backend Backend, req *policy.Request) Backend {
	e, isEngine := backend.(engineBackend)
	if !isEngine || req.Method != http.MethodGet || req.OnlyIfCached() {
		return backend
	}
	q, reason := policy.Match(e.Site(), req)
	if reason != "" {
		return backend
	}
	return guardedBackend{engineBackend: e, seen: s, query: q}
}

// reasonToPass notes a query, and returns why it is not for the engine, or "".
func (s *seenLinks) reasonToPass(q *policy.Query) policy.Reason {
	s.mu.Lock()
	defer s.mu.Unlock()
	reason, known := s.keys.Get(q.Key)
	isFromScript := q.Header.Get("sec-fetch-dest") == "empty" && q.Header.Get("sec-fetch-mode") != "navigate"
	if known || !isFromScript && !mayHoldSecret(q.Fetch.URL) {
		return reason
	}
	s.keys.Put(q.Key, "", seenLinkLifetime)
	return policy.FirstRequest
}

// note remembers whether the origin's response to a query was personal.
func (s *seenLinks) note(q *policy.Query, resp *http.Response) {
	now := time.Now()
	_, reason := q.Describe(resp.StatusCode, nethttp.Lower(resp.Header), now, now)
	switch reason {
	case policy.Private, policy.NoStore, policy.SetCookie, policy.NoLifetime, policy.Stream:
		s.keys.Put(q.Key, reason, seenLinkLifetime)
	case policy.Status, policy.OriginError: // These say nothing of the next response.
	default:
		s.keys.Put(q.Key, "", seenLinkLifetime)
	}
}

type guardedBackend struct {
	engineBackend
	seen  *seenLinks
	query *policy.Query
}

func (b guardedBackend) Do(ctx context.Context, req *policy.Request) (engine.Answer, error) {
	if reason := b.seen.reasonToPass(b.query); reason != "" {
		return engine.Pass(reason), nil
	}
	return b.Engine.Do(ctx, req)
}

func (b guardedBackend) Forward(origin http.RoundTripper, r *http.Request, _ *policy.Request) (*http.Response, error) {
	resp, err := origin.RoundTrip(r)
	if err == nil {
		b.seen.note(b.query, resp)
	}
	return resp, err
}

// mayHoldSecret reports whether a canonical URL has a query, or a path segment that may be a token.
func mayHoldSecret(url string) bool {
	segments := strings.Split(url, "/")[3:] // after the scheme and the host
	return strings.Contains(url, "?") || slices.ContainsFunc(segments, MayBeToken)
}

// MayBeToken reports whether a segment of a path is long and varied enough to be hard to guess.
func MayBeToken(segment string) bool {
	if extension := path.Ext(segment); len(extension) <= len(".woff2") {
		segment = strings.TrimSuffix(segment, extension)
	}
	varied := strings.ContainsAny(segment, "0123456789") || segment != strings.ToLower(segment)
	return len(segment) >= 20 || len(segment) >= 6 && varied
}
