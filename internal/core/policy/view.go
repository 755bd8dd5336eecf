package policy

import (
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
)

// A View is the part of a shared response that one caller gets.
type View struct {
	Status int
	Header Header
	// From and To bound the bytes of the body to send, To excluded.
	From, To int64
}

// View applies the caller's method, conditions and range to the response that f
// describes and that has the given header.
func (q *Query) View(f *fmd.FMD, header Header, now time.Time) View {
	v := View{Status: f.Status, Header: make(Header, len(header)+4), To: Length(f)}
	for name, values := range header {
		if !isMark(name) {
			v.Header[name] = values
		}
	}
	v.Header.Set("age", strconv.FormatInt(int64(max(now.Sub(f.Made), 0)/time.Second), 10))
	if !v.Header.Has("date") {
		v.Header.Set("date", f.Made.UTC().Format(dateFormat))
	}
	if q.NotModified(f.Status, v.Header, now) {
		return NotModified(v.Header)
	}
	if q.Method == "GET" && f.Status == 200 && q.rangeApplies(v.Header, now) {
		v.narrow(q.Header.Get("range"))
	}
	if q.ForSlice() {
		v.Status, v.From, v.To = 206, min(q.part.from, v.To), min(q.part.to, v.To)
	}
	if v.Status != 204 {
		v.Header.Set("content-length", strconv.FormatInt(v.To-v.From, 10))
	}
	if q.Method == "HEAD" {
		v.To = 0
	}
	return v
}

// NotModified reports whether the caller has this response already (RFC 9110,
// sections 13.1.2 and 13.1.3; RFC 9111, section 4.3.2).
func (q *Query) NotModified(status int, response Header, now time.Time) bool {
	if q.Method == "POST" || status != 200 {
		return false
	}
	if q.Header.Has("if-none-match") {
		etag := strings.TrimPrefix(response.Get("etag"), "W/")
		// In an entity tag a backslash escapes nothing.
		tags := Header{"": {strings.ReplaceAll(strings.Join(q.Header["if-none-match"], ","), `\`, "\x00")}}
		etag = strings.ReplaceAll(etag, `\`, "\x00")
		for _, tag := range tags.list("") {
			if tag == "*" || etag != "" && strings.TrimPrefix(tag, "W/") == etag {
				return true
			}
		}
		return false
	}
	since, asked := q.Header.date("if-modified-since", now)
	if !asked {
		return false
	}
	modified, known := response.date("last-modified", now)
	if !response.Has("last-modified") {
		modified, known = response.date("date", now)
	}
	return known && !modified.After(since)
}

// Confirms is NotModified for a response that is not a copy. Its Date says nothing of
// when it last changed.
func (q *Query) Confirms(status int, response Header, now time.Time) bool {
	return q.NotModified(status, response.Filter(func(name string) bool { return name != "date" }), now)
}

// NotModified returns the 304 that stands for a response with the given header.
func NotModified(h Header) View {
	return View{Status: 304, Header: h.Filter(func(name string) bool {
		return name != "content-length" && name != "content-type" && name != "content-encoding"
	})}
}

// rangeApplies evaluates If-Range, which takes strong validators only (RFC 9110,
// section 13.1.5).
func (q *Query) rangeApplies(response Header, now time.Time) bool {
	if len(q.Header["range"]) != 1 {
		return false
	}
	condition := q.Header.Get("if-range")
	if condition == "" || condition == response.Get("etag") {
		return !strings.HasPrefix(condition, "W/")
	}
	// A body that was sent in the second of its last change may have changed again.
	modified, known := response.date("last-modified", now)
	date, _ := response.date("date", now)
	return known && condition == response.Get("last-modified") && date.After(modified)
}

// narrow applies a single byte range. It ignores any other Range field, as a
// server may (RFC 9110, section 14.2).
func (v *View) narrow(field string) {
	spec, isBytes := strings.CutPrefix(strings.ToLower(field), "bytes=")
	firstText, lastText, isRange := strings.Cut(trim(spec), "-")
	first, hasFirst := position(firstText)
	last, hasLast := position(lastText)
	length := v.To
	switch {
	case !isBytes || !isRange || length == 0:
		return
	case firstText == "" && hasLast:
		v.From = max(length-last, 0)
	case hasFirst && lastText == "":
		v.From = first
	case hasFirst && hasLast && first <= last:
		v.From, v.To = first, min(last+1, length)
	default:
		return
	}

	total := "/" + strconv.FormatInt(length, 10)
	if v.From >= length {
		*v = View{Status: 416, Header: v.Header.Filter(func(name string) bool {
			return name == "date" || strings.HasPrefix(name, "access-control-")
		})}
		v.Header.Set("content-range", "bytes *"+total)
		return
	}
	v.Status = 206
	maps.DeleteFunc(v.Header, func(name string, _ []string) bool { return isOfSentBytes(name) })
	v.Header.Set("content-range", "bytes "+strconv.FormatInt(v.From, 10)+"-"+strconv.FormatInt(v.To-1, 10)+total)
}

// position parses a byte position. One that overflows is past any body's end.
func position(text string) (int64, bool) {
	n, _ := strconv.ParseUint(text, 10, 62)
	return int64(n), isNumber(text)
}
