package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// maxStoredHeader bounds the header of a copy, in bytes.
const maxStoredHeader = 64 << 10

// Describe returns the FMD of the response to q.Fetch, complete but for its body, and
// any reason why the response cannot be shared. With a reason there is an FMD only if
// a peer may keep the response for its own callers. The fetch was sent at asked, and
// its header arrived at now.
func (q *Query) Describe(status int, h Header, asked, now time.Time) (*fmd.FMD, Reason) {
	if reason := unstorable(status, h); reason != "" {
		return nil, reason
	}
	if status == 200 && isFallbackPage(q.Fetch.URL, h) {
		return nil, WrongType
	}
	lifetime, reason := q.lifetime(status, h, now)
	if reason != "" {
		return nil, reason
	}
	control, _ := h.control()
	if _, noCache := control.withheld(); noCache {
		lifetime = 0
	}
	if q.ForSlice() && lifetime > 0 {
		lifetime = max(lifetime, sliceLifetime)
	}
	f, err := q.draft(status, h, made(h, asked, now), lifetime)

	keeps := err == nil && q.part.field == ""
	switch {
	case !f.Fresh(now):
		reason = NoLifetime
		if status >= 500 {
			reason = OriginError
		}
		servesStale := control.has("stale-while-revalidate") || control.has("stale-if-error")
		worth := lifetime > 0 || servesStale || len(q.Conditions(status, h)) > 0
		keeps = keeps && worth && !q.Reduced && status < 500
	case err != nil:
		reason = BadHeader
	case q.mayBeRefusal(status):
		reason = Status
	case len(q.Varies(h)) > 0:
		reason = Vary
	case encoded(h) && !q.keepsCoding(h):
		reason = Encoded
	default:
		return f, ""
	}
	negotiatedCoding := encoded(h) && !q.keepsCoding(h) && slices.Contains(h.names("vary"), "accept-encoding")
	if !keeps || negotiatedCoding {
		return nil, reason
	}
	return f, reason
}

// mayBeRefusal reports whether a status may be meant for whoever sent the fetch, and not for a visitor.
// A third party has many ways to turn away what is no browser.
func (q *Query) mayBeRefusal(status int) bool {
	return status == 403 || status == 451 || status >= 400 && q.Fetch.Referer != ""
}

// isFallbackPage reports whether a response is a page, although its URL is of a file that pages use.
func isFallbackPage(url string, h Header) bool {
	if !strings.HasPrefix(strings.ToLower(h.Get("content-type")), "text/html") {
		return false
	}
	_, extension := site.HostAndExtension(url)
	return slices.Contains(site.AssetExtensions(), extension)
}

// keepsCoding reports whether an encoded response is shared as it is. An exact fetch gets gzip only if the
// origin sends nothing else. Another coding that varies on what was asked for suits nobody else.
func (q *Query) keepsCoding(h Header) bool {
	isGzip := slices.Equal(h.names("content-encoding"), []string{"gzip"})
	isFixed := isGzip || !slices.Contains(h.names("vary"), "accept-encoding")
	return q.part.field != "" || q.Fetch.Exact && isFixed
}

// draft returns a response's FMD without its body, and any reason why that cannot be encoded.
func (q *Query) draft(status int, h Header, made time.Time, lifetime time.Duration) (*fmd.FMD, error) {
	f := &fmd.FMD{Status: status, Made: made, Expires: made.Add(lifetime)}
	if lifetime == 0 {
		f.Made = f.Made.Add(-time.Millisecond) // An FMD must have had a moment.
	}
	var err error
	// The basic fields may fit where more do not.
	for _, fields := range []Header{q.travelling(h), h.Filter(isBasic)} {
		f.Header = fields
		key := q.Key
		if encoded(h) {
			f.Header["content-encoding"] = h["content-encoding"]
		}
		if encoded(h) && q.Forms&Exact != 0 {
			key = Exact.Key(key)
		}
		q.SetKey(f, key)
		_, err = f.MarshalBinary()
		if err == nil {
			break
		}
	}
	return f, err
}

// unstorable follows RFC 9111, section 3. It is stricter about what may be personal:
// nothing overrides private, no-store or Set-Cookie, as no CDN is involved whose
// owner could answer for it.
func unstorable(status int, h Header) Reason {
	general, targeted := h.directives("cache-control"), h.directives("cdn-cache-control")
	says := func(name string) bool { return general.has(name) || targeted.has(name) }
	switch {
	case says("private"):
		return Private
	case says("no-store"):
		return NoStore
	case h.Has("set-cookie"):
		return SetCookie
	case status == 429: // RFC 6585, section 4
		return OriginError
	case status < 200 || status > 599 || status == 206 || status == 304 || status == 401 || status == 407,
		slices.Contains([]int{428, 431, 511}, status), // RFC 6585
		says("must-understand") && !understood(status):
		return Status
	case slices.Contains(h.names("vary"), "*"):
		return Vary
	case isStream(h.Get("content-type")):
		return Stream
	case h.Length() > fmd.MaxLength:
		return TooLarge
	case h.size() > maxStoredHeader:
		return BadHeader
	}
	return ""
}

// understood reports whether RFC 9110 defines a status.
func understood(status int) bool {
	switch status {
	case 305, 306:
		return false
	case 421, 422, 426:
		return true
	}
	lastOfClass := map[int]int{2: 205, 3: 308, 4: 417, 5: 505}
	return status <= lastOfClass[status/100]
}

func encoded(h Header) bool {
	return slices.ContainsFunc(h.names("content-encoding"), func(coding string) bool { return coding != "identity" })
}

func isStream(contentType string) bool {
	contentType, _, _ = strings.Cut(strings.ToLower(contentType), ";")
	return trim(contentType) == "text/event-stream" || trim(contentType) == "multipart/x-mixed-replace"
}

// EndToEnd returns the fields that are not about one connection.
func EndToEnd(h Header) Header {
	listed := h.names("connection")
	return h.Filter(func(name string) bool {
		return !site.HopByHop(name) && !slices.Contains(listed, name) && name != SignatureHeader && name != FullSignatureHeader
	})
}

// Dated gives a response that has no Date the time when it came (RFC 9110, section 6.6.1).
func Dated(h Header, now time.Time) {
	if !h.Has("date") {
		h.Set("date", now.UTC().Format(dateFormat))
	}
}

// Stored returns the end-to-end fields that a peer keeps with a copy that it fetched
// itself (RFC 9111, section 3.1).
func Stored(h Header) Header {
	control, _ := h.control()
	withheld, whole := control.withheld()
	return h.Filter(func(name string) bool { return whole || !slices.Contains(withheld, name) })
}
