package coherent

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// Invalidate has the home void the entries of some tables, in the background. None means all, and
// is all that an edge can ask for.
func (c *Cluster) Invalidate(tables ...string) {
	switch r := c.role.Load(); {
	case r == nil:
	case r.home != nil:
		r.home.requestVoid(tables)
	default:
		r.edge.voidRequested.Store(true)
	}
}

func (h *home) requestVoid(tables []string) {
	h.voids.add(tables)
	h.invalidating.Wake()
}

func (h *home) invalidate(ctx context.Context) time.Duration {
	tables, ok := h.voids.take()
	if !ok {
		return 0
	}
	if finish, err := h.Prepare(ctx, tables); err == nil {
		finish(Committed)
	}
	return 0
}

// voids collects the tables that are yet to be voided. It is safe for concurrent use.
type voids struct {
	mu     sync.Mutex
	all    bool
	tables map[string]struct{}
}

func (v *voids) add(tables []string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.all = v.all || len(tables) == 0
	if v.tables == nil {
		v.tables = map[string]struct{}{}
	}
	for _, table := range tables {
		v.tables[table] = struct{}{}
	}
}

// take returns them as [Cluster.Prepare] wants them, and reports false if there are none.
func (v *voids) take() (tables []string, ok bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	ok = v.all || len(v.tables) > 0
	if !v.all {
		tables = slices.Collect(maps.Keys(v.tables))
	}
	v.all, v.tables = false, nil
	return tables, ok
}
