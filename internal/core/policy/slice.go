package policy

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
)

// A large file is shared in parts, each of which is an object like any other, with a key, a lease
// and an FMD. Its head has no body: it has the file's header, and so its lifetime and version. Its
// slices have the bytes, and their keys have the version in them, so two versions never meet.
//
// A part is fetched as a range, and then treated as a response with the status 200.

const (
	// SliceSize is the length of every slice of a file but the last.
	SliceSize = 32 * chunk.Size
	// MaxUnsliced is the longest file that is always shared whole.
	MaxUnsliced = 4 << 20
	// sliceLifetime is the least that a slice gets. It can only be reached through a head, and so
	// need not expire with that.
	sliceLifetime = 24 * time.Hour

	// These fields mark the parts, and have the whole file's length.
	headField, sliceField = "crowdcache-head", "crowdcache-slice"
	// probeRange is what is asked for to get a head. The answer proves that the origin does ranges.
	probeRange = "bytes=0-0"
)

// A File is one version of a large file.
type File struct {
	// Validator is a strong ETag, or else a Last-Modified.
	Validator string
	Length    int64
}

// A part is what a query for a head or a slice knows of it.
type part struct {
	// field is headField or sliceField.
	field string
	// whole is the key of the query for the whole file.
	whole digest.Key
	// A slice has the version that it is of, and where in that it starts.
	validator string
	start     int64
	// from and to, unless both zero, are the bytes of the slice that its reader wants.
	from, to int64
}

// FileOf returns the file that a part's header describes. It reports false for any other header.
func FileOf(h Header) (File, bool) {
	length, isPart := position(h.Get(headField) + h.Get(sliceField))
	return File{Validator: validatorOf(h), Length: length}, isPart
}

// IsHead reports whether an FMD is a head's.
func IsHead(f *fmd.FMD) bool { return Header(f.Header).Has(headField) }

// IsSlice reports whether an FMD is a slice's.
func IsSlice(f *fmd.FMD) bool { return Header(f.Header).Has(sliceField) }

// Length returns the length of the body that an FMD stands for.
func Length(f *fmd.FMD) int64 {
	if !IsHead(f) {
		return f.Body.Length
	}
	file, _ := FileOf(f.Header)
	return file.Length
}

// SameBody reports whether two FMDs stand for the same bytes.
func SameBody(a, b *fmd.FMD) bool {
	sameVersion := !IsHead(a) || validatorOf(a.Header) == validatorOf(b.Header)
	return a.Body.Equal(b.Body) && Length(a) == Length(b) && sameVersion
}

func validatorOf(h Header) string {
	if etag := h.Get("etag"); isEntityTag(etag) {
		return etag
	}
	return h.Get("last-modified")
}

func isEntityTag(validator string) bool { return strings.HasPrefix(validator, `"`) }

// hasStrongValidator follows RFC 9110, section 8.8.2.2: a file that was sent in the second of its
// last change may have changed again.
func hasStrongValidator(h Header, now time.Time) bool {
	modified, known := h.date("last-modified", now)
	date, dated := h.date("date", now)
	return isEntityTag(h.Get("etag")) || known && dated && date.After(modified)
}

// ForHead reports whether a query is for a head.
func (q *Query) ForHead() bool { return q.part.field == headField }

// ForSlice reports whether a query is for a slice.
func (q *Query) ForSlice() bool { return q.part.field == sliceField }

// ManyRanges reports whether a query asks for several ranges at once.
func (q *Query) ManyRanges() bool { return strings.Contains(q.Header.Get("range"), ",") }

// WholeKey returns the key of the query of which this one asks for a part.
func (q *Query) WholeKey() digest.Key { return q.part.whole }

// Validator returns the version of which a query asks for a slice.
func (q *Query) Validator() string { return q.part.validator }

// Start returns where in its file the slice that a query asks for begins.
func (q *Query) Start() int64 { return q.part.start }

// Head returns the query for the head of this one's file.
func (q *Query) Head() *Query {
	head := q.forPart(Sliced.Key(q.Key), part{field: headField})
	head.Fetch.Header.Set("range", probeRange)
	if q.Reloads() {
		head.control = q.control
	}
	return head
}

// Slice returns the query for the slice that has a file's byte at from. Its reader wants no byte from to on.
func (q *Query) Slice(validator string, from, to int64) *Query {
	start := from - from%SliceSize
	named := digest.Query{Method: "SLICE", URL: strconv.FormatInt(start/SliceSize, 10) + " " + validator, Body: q.Key[:]}
	slice := q.forPart(named.Key(""), part{field: sliceField, validator: validator, start: start, from: from - start, to: to - start})
	slice.Fetch.Header.Set("range", byteRange(start, start+SliceSize))
	slice.Fetch.Header.Set("if-range", validator)
	if q.OnlyIfCached() {
		slice.Header = maps.Clone(slice.Header)
		slice.Header.Set("cache-control", "only-if-cached")
	}
	return slice
}

func (q *Query) forPart(key digest.Key, p part) *Query {
	out := q.Background()
	p.whole = q.Key
	out.Key, out.part = key, p
	out.Forms, out.Reduced = 0, false
	out.Fetch.Header = maps.Clone(q.Fetch.Header)
	return out
}

// Part returns the query for the part whose fetch this query's request is, if it is one.
func (q *Query) Part() (*Query, bool) {
	field, validator := q.Header.Get("range"), q.Header.Get("if-range")
	first, _, _ := strings.Cut(strings.TrimPrefix(field, "bytes="), "-")
	start, _ := position(first)
	switch {
	case q.Forms&Sliced == 0:
	case field == probeRange && validator == "":
		return q.Head(), true
	case validator != "" && start%SliceSize == 0 && field == byteRange(start, start+SliceSize):
		return q.Slice(validator, start, start+SliceSize), true
	}
	return nil, false
}

// Rest returns the fetch for some bytes of a file, to be read and not shared.
func (q *Query) Rest(file File, from, to int64) Fetch {
	fetch := q.Fetch
	fetch.Header = maps.Clone(fetch.Header)
	fetch.Header.Set("range", byteRange(from, to))
	fetch.Header.Set("if-range", file.Validator)
	return fetch
}

// Resume returns the fetch for a query's body from an offset on, and where that is in the origin's file.
func (q *Query) Resume(offset int64) (fetch Fetch, start int64) {
	fetch, start = q.Fetch, q.part.start+offset
	fetch.Header = maps.Clone(fetch.Header)
	switch {
	case q.ForSlice():
		fetch.Header.Set("range", byteRange(start, q.part.start+SliceSize))
	case fetch.Method == "GET":
		fetch.Header.Set("range", "bytes="+strconv.FormatInt(start, 10)+"-")
	}
	return fetch, start
}

func byteRange(from, to int64) string {
	return "bytes=" + strconv.FormatInt(from, 10) + "-" + strconv.FormatInt(to-1, 10)
}

// A Span is the bytes of a file that a response has, To excluded.
type Span struct{ From, To, Length int64 }

// SpanOf returns what a response with the status 200 or 206 has. It reports false if that is not stated.
func SpanOf(status int, h Header) (Span, bool) {
	if status == 200 {
		return Span{To: h.Length(), Length: h.Length()}, h.Length() >= 0
	}
	spec, isBytes := strings.CutPrefix(h.Get("content-range"), "bytes ")
	bounds, lengthText, _ := strings.Cut(spec, "/")
	firstText, lastText, _ := strings.Cut(bounds, "-")
	first, hasFirst := position(firstText)
	last, hasLast := position(lastText)
	length, hasLength := position(lengthText)
	valid := status == 206 && isBytes && hasFirst && hasLast && hasLength && first <= last && last < length
	return Span{From: first, To: last + 1, Length: length}, valid
}

// IsVersion reports whether a response to a fetch with If-Range is of the version that that named.
// A 206 may leave out the Last-Modified that it has matched (RFC 9110, section 15.3.7).
func IsVersion(validator string, status int, h Header) bool {
	if isEntityTag(validator) {
		return h.Get("etag") == validator
	}
	return h.Get("last-modified") == validator || status == 206 && !h.Has("last-modified")
}

// AsPart returns the header that a part has, given the origin's response to its fetch. It reports
// false if the response is not that part. A head's body is to be dropped.
func (q *Query) AsPart(status int, h Header, now time.Time) (Header, bool) {
	span, stated := SpanOf(status, h)
	if !stated || status != 206 || span.Length <= MaxUnsliced {
		return nil, false
	}
	if q.ForHead() {
		return partHeader(h, headField, 0, span.Length), span.From == 0 && hasStrongValidator(h, now)
	}

	validator, start := q.part.validator, q.part.start
	header := partHeader(h, sliceField, span.To-span.From, span.Length)
	if !isEntityTag(validator) {
		header.Set("last-modified", validator)
	}
	return header, IsVersion(validator, status, h) && span.From == start && span.To == min(start+SliceSize, span.Length)
}

func partHeader(h Header, field string, length, fileLength int64) Header {
	out := h.Filter(func(name string) bool { return name != "content-range" && !isOfSentBytes(name) })
	out.Set("content-length", strconv.FormatInt(length, 10))
	out.Set("accept-ranges", "bytes")
	out.Set(field, strconv.FormatInt(fileLength, 10))
	return out
}

// isOfSentBytes reports whether a field is a digest of one message's body, and so is not true of any other range.
func isOfSentBytes(name string) bool { return name == "content-digest" || name == "content-md5" }

// Version returns the version of the file that a response has all of. It reports false if the rest of
// that very version could not be asked for.
func Version(status int, h Header, now time.Time) (File, bool) {
	file := File{Validator: validatorOf(h), Length: h.Length()}
	return file, status == 200 && file.Length > 0 && hasStrongValidator(h, now)
}

// Sliceable reports whether the response to q.Fetch, which has the whole body, looks fit to be shared in slices.
func (q *Query) Sliceable(status int, h Header, asked, now time.Time) (File, bool) {
	file, known := Version(status, h, now)
	givesRanges := slices.Contains(h.names("accept-ranges"), "bytes") && !mayExpire(q.Fetch.URL)
	if !known || file.Length <= MaxUnsliced || q.Forms&Sliced == 0 || !givesRanges {
		return File{}, false
	}
	_, reason := q.Head().Describe(status, partHeader(h, headField, 0, file.Length), asked, now)
	return file, reason == ""
}

// expiringParts are found in the names of the parameters that signed links have.
var expiringParts = []string{"expir", "sig", "token", "hmac"}

// mayExpire reports whether a URL looks like a link that stops working. The origin finishes a response that it
// has begun, but would refuse the later slices.
func mayExpire(url string) bool {
	_, query, _ := strings.Cut(strings.ToLower(url), "?")
	for param := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(param, "=")
		if name == "exp" || slices.ContainsFunc(expiringParts, func(part string) bool { return strings.Contains(name, part) }) {
			return true
		}
	}
	return false
}

// WithSpan returns the header of the response to a range of a file, given that of the whole.
func WithSpan(whole Header, span Span) Header {
	h := maps.Clone(whole)
	bounds := strings.TrimPrefix(byteRange(span.From, span.To), "bytes=")
	h.Set("content-range", "bytes "+bounds+"/"+strconv.FormatInt(span.Length, 10))
	return h
}
