package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// warnings logs problems, but no one problem twice in a minute: in a flash crowd it
// comes with every request.
type warnings struct {
	log    *slog.Logger
	recent *lru.Table[string, struct{}]
}

func newWarnings(log *slog.Logger) warnings {
	return warnings{log: log, recent: lru.New[string, struct{}](64)}
}

func (w warnings) warn(problem string, attrs ...any) {
	if !w.recent.Has(problem) {
		w.recent.Put(problem, struct{}{}, time.Minute)
		w.log.Warn(problem, attrs...)
	}
}

// traced returns an origin that logs each fetch as a step of "get --explain", if the log wants those.
func traced(origin engine.Origin, log *slog.Logger) engine.Origin {
	if !trace.On(log) {
		return origin
	}
	return tracedOrigin{origin: origin, log: log}
}

type tracedOrigin struct {
	origin engine.Origin
	log    *slog.Logger
}

// cachingFields are the response's fields that decide whether it is shared.
var cachingFields = []string{
	"cache-control", "cdn-cache-control", "expires", "age", "last-modified", "vary", "content-encoding",
}

func (o tracedOrigin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	start := time.Now()
	resp, err := o.origin.Fetch(ctx, f)
	if err != nil {
		trace.Step(o.log, "origin", start, "error", err)
		return nil, err
	}
	attrs := []any{"status", resp.Status}
	for _, field := range cachingFields {
		if resp.Header.Has(field) {
			attrs = append(attrs, field, resp.Header[field])
		}
	}
	attrs = append(attrs, "set-cookie", resp.Header.Has("set-cookie"), "signed", resp.Header.Has(policy.SignatureHeader))
	trace.Step(o.log, "origin", start, attrs...)
	return resp, nil
}
