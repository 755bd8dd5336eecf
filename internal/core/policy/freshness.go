package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
)

const (
	// maxHeuristic bounds a lifetime that is guessed from Last-Modified.
	maxHeuristic = 24 * time.Hour
	// dateSlack is how far behind a Date may be and add nothing to a response's age.
	// It has whole seconds only, and servers work it out once a second.
	dateSlack = 2 * time.Second
	// statedOnly stands among a caller's directives if it takes no copy whose lifetime was guessed.
	statedOnly = "stated lifetime only"
)

// made returns when the origin made a response (RFC 9111, section 4.2.3). The time
// that the origin itself took is not counted: under a crowd that could outrun a short
// lifetime, and turn the cache off when it is needed most.
func made(h Header, asked, now time.Time) time.Time {
	made := now
	if age := h.list("age"); len(age) > 0 && isNumber(age[0]) {
		made = asked.Add(-seconds(age[0]))
	}
	if date, ok := h.date("date", now); ok && made.Sub(date) > dateSlack {
		made = date
	}
	return time.UnixMilli(made.UnixMilli())
}

// lifetime follows RFC 9111, sections 4.2.1 and 4.2.2, for a shared cache. It gives a
// reason for a response that may not be stored without a stated one.
func (q *Query) lifetime(status int, h Header, now time.Time) (time.Duration, Reason) {
	control, targeted := h.control()
	date, dated := h.date("date", now)
	if !dated {
		date = now
	}
	switch {
	case control.has("s-maxage"):
		return seconds(control["s-maxage"]), ""
	case control.has("max-age"):
		return seconds(control["max-age"]), ""
	case h.Has("expires") && !targeted:
		expires, _ := h.date("expires", now) // One that is invalid is in the past.
		return max(expires.Sub(date), 0), ""
	}

	lifetime, reason := q.guessLifetime(status, h, control.has("public"), date, now)
	if status == 200 && q.Route.PageMaxAge > 0 {
		return pageLifetime(h, lifetime, q.Route.PageMaxAge), ""
	}
	return lifetime, reason
}

// pageLifetime applies a route's pageMaxAge to a response that states no lifetime.
func pageLifetime(h Header, guessed, pageMaxAge time.Duration) time.Duration {
	mediaType, _, _ := strings.Cut(strings.ToLower(h.Get("content-type")), ";")
	mediaType = trim(mediaType)
	hasNonce := slices.ContainsFunc(h["content-security-policy"], func(policy string) bool {
		return strings.Contains(policy, "'nonce-")
	})
	switch {
	case mediaType == "text/html" && hasNonce: // A nonce protects a page only while nobody else knows it.
		return 0
	case mediaType == "text/html":
		return pageMaxAge
	case mediaType == "text/css", strings.HasSuffix(mediaType, "javascript"),
		strings.HasPrefix(mediaType, "image/"), strings.HasPrefix(mediaType, "font/"):
		return max(guessed, pageMaxAge)
	}
	return guessed
}

// guessLifetime is the lifetime of a response that states none. date is its Date.
func (q *Query) guessLifetime(status int, h Header, public bool, date, now time.Time) (time.Duration, Reason) {
	modified, known := h.date("last-modified", now)
	// These may be cached by default (RFC 9110, section 15.1).
	byDefault := slices.Contains([]int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}, status)
	switch {
	case q.Route.Heuristic && known && (byDefault || public):
		return min(max(date.Sub(modified)/10, 0), maxHeuristic).Truncate(time.Millisecond), ""
	case status >= 500:
		return 0, OriginError
	case !byDefault:
		return 0, Status
	}
	return q.Route.MaxAge, ""
}

// A Use is what a copy is good for.
type Use int

// The uses.
const (
	// Validate means that the origin must be asked first.
	Validate Use = iota
	// Serve means that the copy answers: it is fresh, or the caller does not mind.
	Serve
	// ServeAndRefresh means that it is stale, but answers while a new one is fetched.
	ServeAndRefresh
)

// Use decides what a copy can do for this caller (RFC 9111, sections 4.2 and 5.2.1;
// RFC 5861, section 3).
func (q *Query) Use(f *fmd.FMD, now time.Time) Use {
	asks, stale := q.control, now.Sub(f.Expires)
	switch {
	case q.Reloads(),
		asks.has("max-age") && now.Sub(f.Made) > seconds(asks["max-age"]),
		asks.has("min-fresh") && -stale < seconds(asks["min-fresh"]),
		asks.has(statedOnly) && q.Route.Heuristic && !statesLifetime(f.Header):
		return Validate
	case f.Fresh(now):
		return Serve
	case !q.mayBeStale(f, now):
		return Validate
	case asks.has("max-stale") && asks["max-stale"] == "", asks.allows("max-stale", stale):
		return Serve
	}
	control, _ := Header(f.Header).control()
	if control.allows("stale-while-revalidate", stale) && !asks.has("max-age") {
		return ServeAndRefresh
	}
	return Validate
}

func statesLifetime(h Header) bool {
	control, _ := h.control()
	return control.has("s-maxage") || control.has("max-age") || h.Has("expires")
}

// StaleIfError reports whether a stale copy may answer if the origin fails (RFC 5861,
// section 4). A route's staleIfError holds even for a visitor who reloads, unless with no-cache.
func (q *Query) StaleIfError(f *fmd.FMD, now time.Time) bool {
	control, _ := Header(f.Header).control()
	stale := now.Sub(f.Expires)
	originAllows := control.allows("stale-if-error", stale) && !q.Reloads()
	callerAllows := q.control.allows("stale-if-error", stale)
	routeAllows := stale < q.Route.StaleIfError && q.TakesStale()
	return q.mayBeStale(f, now) && (originAllows || callerAllows || routeAllows)
}

// TakesStale reports whether the route lets another peer's stale copy answer this caller if the origin fails.
func (q *Query) TakesStale() bool { return q.Route.StaleIfError > 0 && !q.control.has("no-cache") }

// Failure reports whether a status is one that a stale copy stands in for. With staleIfError that
// includes 429, which is how a third party fails under a crowd.
func (q *Query) Failure(status int) bool {
	return status == 500 || status >= 502 && status <= 504 || status == 429 && q.Route.StaleIfError > 0
}

// Outlasts reports whether an FMD is fresh, or has expired less than grace ago and may be served stale.
func Outlasts(f *fmd.FMD, now time.Time, grace time.Duration) bool {
	if f.Fresh(now) {
		return true
	}
	return !now.Before(f.Expires) && now.Sub(f.Expires) < grace && !mustRevalidate(f)
}

func mustRevalidate(f *fmd.FMD) bool {
	control, _ := Header(f.Header).control()
	_, noCache := control.withheld()
	return noCache || control.has("must-revalidate") || control.has("proxy-revalidate") || control.has("s-maxage")
}

// mayBeStale follows RFC 9111, section 4.2.4. What never had a lifetime may be the
// stranger's version of a personal page, and suits only a caller who is a stranger.
func (q *Query) mayBeStale(f *fmd.FMD, now time.Time) bool {
	hadLifetime := f.Expires.Sub(f.Made) > time.Millisecond
	return !now.Before(f.Expires) && !mustRevalidate(f) && (hadLifetime || !q.Reduced)
}

// Reloads reports whether the caller will take no copy that the origin has not just confirmed.
func (q *Query) Reloads() bool { return reloads(q.control) }

func reloads(d directives) bool {
	return d.has("no-cache") || d.has("max-age") && seconds(d["max-age"]) == 0
}

// OnlyIfCached reports whether the caller would rather have a 504 than the origin asked.
func (r *Request) OnlyIfCached() bool {
	return r.Header.directives("cache-control").has("only-if-cached")
}
