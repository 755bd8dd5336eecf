package policy

import (
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

// An origin may choose an image's format by Accept. A route for images has one copy for all current
// browsers, in place of one for each spelling of that field.

// ImageAccept is what such a route's shared fetch accepts.
const ImageAccept = "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8"

// isForImage reports whether a request is for an image, by what it accepts or by its URL.
func isForImage(r *Request) bool {
	_, extension := site.HostAndExtension(r.URL)
	return strings.HasPrefix(r.Header.Get("accept"), "image/") || slices.Contains(site.ImageExtensions(), extension)
}

// negotiates reports whether a route's shared fetch has ImageAccept in place of the caller's.
func negotiates(route *site.Route) bool {
	return route.Images && !slices.Contains(route.Headers, "accept")
}

// refusesFormat reports whether a caller may not take every format that its shared fetch accepts. AVIF is the newest.
func (q *Query) refusesFormat() bool {
	return negotiates(q.Route) && !strings.Contains(q.Header.Get("accept"), "image/avif")
}
