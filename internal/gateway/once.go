package gateway

import (
	"context"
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

// seenLinks protects links that work only once, such as one that logs its visitor in.
//
// The engine learns that a response is personal by fetching it for everybody, and the caller's own
// request then finds the link used up. So the first request for a URL that may hold a secret goes to the
// origin as it is. A second request shows that the link is worth sharing.
//
// It is safe for concurrent use.
type seenLinks struct {
	mu   sync.Mutex // makes a look and a note one step
	keys *lru.Table[digest.Key, struct{}]
}

func newSeenLinks() *seenLinks { return &seenLinks{keys: lru.New[digest.Key, struct{}](maxSeenLinks)} }

// guard returns a backend that passes such first requests, if backend is the engine.
func (s *seenLinks) guard(backend Backend) Backend {
	if e, isEngine := backend.(engineBackend); isEngine {
		return guardedBackend{engineBackend: e, seen: s}
	}
	return backend
}

// isFirst notes a key, and reports whether it is new.
func (s *seenLinks) isFirst(key digest.Key) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.keys.Has(key)
	s.keys.Put(key, struct{}{}, seenLinkLifetime)
	return !known
}

type guardedBackend struct {
	engineBackend
	seen *seenLinks
}

func (b guardedBackend) Do(ctx context.Context, req *policy.Request) (engine.Answer, error) {
	if req.Method != "GET" || nethttp.IsEmbedded(req.Header.Get("sec-fetch-dest")) || req.OnlyIfCached() {
		return b.Engine.Do(ctx, req)
	}
	q, reason := policy.Match(b.Site(), req)
	if reason != "" || !mayHoldSecret(q.Fetch.URL) {
		return b.Engine.Do(ctx, req)
	}
	if first := b.seen.isFirst(q.Key); first {
		return engine.Pass(policy.FirstRequest), nil
	}
	return b.Engine.Do(ctx, req)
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
