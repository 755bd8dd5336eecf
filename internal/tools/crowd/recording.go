package crowd

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// A recording collects a real page: its HTML, and then its files.
type recording struct {
	files []*file
	bytes int
	// What was left out.
	foreign, failed int
}

// wants reports whether a URL is one of the site's that has yet to be recorded, and returns it as browsers spell it.
func (r *recording) wants(link string) (canonical string, wanted bool) {
	canonical, err := digest.CanonicalURL(link, nil)
	if err != nil {
		return "", false // such as data:
	}
	if len(r.files) == 0 {
		return canonical, true
	}
	for _, f := range r.files {
		if f.url == canonical {
			return "", false
		}
	}
	page, _ := url.Parse(r.files[0].url) // It is canonical.
	target, err := url.Parse(canonical)
	if err != nil || !nethttp.SameOrigin(page, target) {
		r.foreign++
		return "", false
	}
	return canonical, true
}

// add takes a response whose body is decoded.
func (r *recording) add(url string, header http.Header, body []byte) error {
	r.bytes += len(body)
	if r.bytes > maxPageSize || len(r.files) == maxFiles {
		return fmt.Errorf("the page has over 64 MiB or %d files", maxFiles)
	}
	f := newFile(url, timeless(header), body)
	if len(r.files) == 0 && !f.is("text/html") {
		return fmt.Errorf("%s is %q, and no page; name a page's HTML", url, header.Get("Content-Type"))
	}
	r.files = append(r.files, f)
	return nil
}

// timeless returns a header that can be sent again at any time, on any connection. A lifetime that
// rests on dates is stated in seconds.
func timeless(recorded http.Header) http.Header {
	h := recorded.Clone()
	if lifetime := datedLifetime(h); lifetime > 0 && !strings.Contains(h.Get("Cache-Control"), "max-age") {
		h.Add("Cache-Control", fmt.Sprintf("max-age=%.0f", lifetime.Seconds()))
		h.Set("Cache-Control", strings.Join(h["Cache-Control"], ", "))
	}
	for name := range strings.FieldsSeq(`Age Date Expires Last-Modified Cache-Status
		Connection Keep-Alive Transfer-Encoding Content-Encoding Content-Length`) {
		h.Del(name)
	}
	return h
}

// datedLifetime follows RFC 9111, sections 4.2.1 and 4.2.2.
func datedLifetime(h http.Header) time.Duration {
	date, err := http.ParseTime(h.Get("Date"))
	if err != nil {
		date = time.Now()
	}
	if h["Expires"] != nil {
		expires, _ := http.ParseTime(h.Get("Expires")) // Nonsense means the past.
		return expires.Sub(date)
	}
	modified, err := http.ParseTime(h.Get("Last-Modified"))
	if err != nil {
		return 0
	}
	return min(date.Sub(modified)/10, 24*time.Hour)
}

func (r *recording) content(notes ...string) (*Content, error) {
	if len(r.files) == 0 {
		return nil, errors.New("it has no page: no GET of HTML with the status 200")
	}
	if r.foreign > 0 {
		notes = append(notes, "Left out, as the site does not pay for them: "+english.Plural(r.foreign, "file", "")+" of other origins.")
	}
	if r.failed > 0 {
		notes = append(notes, "Left out: "+english.Plural(r.failed, "request", "")+" that gave no whole file.")
	}
	return newContent(r.files, notes), nil
}
