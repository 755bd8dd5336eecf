// Package health says whether a node is ready for a load balancer to send it clients.
package health

import (
	"io"
	"net/http"
	"sync/atomic"
)

// A State is a node's readiness, and the handler that reports it. It is safe for concurrent use.
type State struct {
	started  <-chan struct{}
	draining atomic.Bool
}

// New returns the state of a node that is ready once started is closed.
func New(started <-chan struct{}) *State { return &State{started: started} }

// Drain ends the node's readiness for good.
func (s *State) Drain() { s.draining.Store(true) }

// IsDraining reports whether Drain has been called.
func (s *State) IsDraining() bool { return s.draining.Load() }

// IsReady reports whether the node has started, and is not draining.
func (s *State) IsReady() bool {
	select {
	case <-s.started:
		return !s.IsDraining()
	default:
		return false
	}
}

func (s *State) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	switch {
	case s.IsReady():
		_, _ = io.WriteString(w, "ready\n") // It fails only if the client has gone.
	case s.IsDraining():
		http.Error(w, "stopping", http.StatusServiceUnavailable)
	default:
		http.Error(w, "starting", http.StatusServiceUnavailable)
	}
}
