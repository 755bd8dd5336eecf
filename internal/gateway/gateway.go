// Package gateway puts net/http in front of the engine: a round tripper for clients, and a
// proxy for servers.
//
// Every request takes the way of RoundTrip in transport.go, but for the proxy's quick hit in hit.go.
// A [Router] can hand some requests to another [Backend] than the engine.
package gateway

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// Config describes a gateway.
type Config struct {
	Engine  *engine.Engine
	Origins *Origins
	Metrics Metrics
	Log     *slog.Logger
	// Router is optional. Without one, the engine gets every request.
	Router Router
	// Purger is optional. Without one, a write invalidates at this peer alone.
	Purger *Purger
}

// Metrics is told of each request, and of the bytes that the engine does not count itself.
type Metrics interface {
	CountRequest(url string, o policy.Outcome)
	CountBytes(source policy.Source, n int64)
}

// A Router takes requests away from the engine. The quick hit does not ask it, so it must take only
// those that the engine never answers from a copy.
type Router interface {
	// Route returns the backend for a request, or false to leave it to the engine.
	Route(req *policy.Request) (Backend, bool)
}

// A Backend answers requests. The gateway calls its methods in this order.
type Backend interface {
	// Do answers from a cache, or passes the request to the origin.
	Do(ctx context.Context, req *policy.Request) (engine.Answer, error)
	// Forward sends a request that Do has passed. r is the caller's own form of req, and
	// origin is the direct way there.
	Forward(origin http.RoundTripper, r *http.Request, req *policy.Request) (*http.Response, error)
	// Finish may change the response before the caller gets it.
	Finish(resp *http.Response, req *policy.Request, o policy.Outcome)
}

// An UnavailableError is how a [Backend] says that it could not forward a request, and that the
// origin has not had it. The proxy answers 503, and leaves it to the backend to log why.
type UnavailableError struct {
	Err    error
	Reason policy.Reason
	// Message is for the proxy's client.
	Message string
}

func (e *UnavailableError) Error() string { return e.Err.Error() }
func (e *UnavailableError) Unwrap() error { return e.Err }

// A Gateway is safe for concurrent use.
type Gateway struct {
	engine  *engine.Engine
	origins *Origins
	metrics Metrics
	log     *slog.Logger
	router  Router
	purger  *Purger
}

// New returns a gateway. It has nothing to close.
func New(cfg Config) *Gateway {
	return &Gateway{engine: cfg.Engine, origins: cfg.Origins, metrics: cfg.Metrics, log: cfg.Log, router: cfg.Router, purger: cfg.Purger}
}

func (g *Gateway) backendFor(req *policy.Request) Backend {
	if g.router != nil {
		if backend, ok := g.router.Route(req); ok {
			return backend
		}
	}
	return engineBackend{g.engine}
}

// engineBackend answers through the swarm, and forwards straight to the origin.
type engineBackend struct{ *engine.Engine }

func (engineBackend) Forward(origin http.RoundTripper, r *http.Request, _ *policy.Request) (*http.Response, error) {
	return origin.RoundTrip(r)
}

func (engineBackend) Finish(*http.Response, *policy.Request, policy.Outcome) {}
