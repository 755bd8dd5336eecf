package engine

import (
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// maxReuse is short, so that the response's Age stays true and the store sees that the copy is in use.
const maxReuse = 100 * time.Millisecond

// A Reuse lets a caller give a hit's response to further requests for the same URL, with none of the
// engine's steps. The zero value allows none.
type Reuse struct {
	route       *site.Route
	from, until time.Time
	revision    uint64
}

// revision grows with any change to the store, to the site file, or to what has been invalidated.
func (e *Engine) revision() uint64 { return e.cfg.Store.Revision() + e.changeCount.Load() }

// newReuse takes the revision from before the request's first step.
func (e *Engine) newReuse(r request, found lookup, revision uint64) Reuse {
	f := found.record.FMD
	if found.isVariant || !r.AnswersAll(f.Header) {
		return Reuse{}
	}
	freshFor := f.Expires.Sub(e.copies.now(found.record))
	return Reuse{route: r.Route, from: r.start, until: r.start.Add(min(freshFor, maxReuse)), revision: revision}
}

// MayReuse reports whether [Engine.Hit] would give the same response again, to a GET with no body and this header.
func (e *Engine) MayReuse(reuse Reuse, header map[string][]string) bool {
	return time.Now().Before(reuse.until) &&
		reuse.revision == e.revision() &&
		!e.cfg.Purges.HeardSince(reuse.from) &&
		policy.IsOrdinary(reuse.route, header)
}
