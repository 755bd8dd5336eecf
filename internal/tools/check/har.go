package check

import (
	"errors"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/tools/page"
)

// ReadHAR takes a recording, from its first page on. It sends no request.
func ReadHAR(name string) (*Visit, error) {
	entries, err := page.ReadHAR(name)
	if err != nil {
		return nil, err
	}
	v := &Visit{}
	byRequest := map[string]*file{}
	var opened *file
	for _, e := range entries {
		u := canonical(e.Request.URL)
		if u == nil || e.Request.Method == http.MethodOptions {
			continue
		}
		if isShim(u) {
			if body, recorded := e.Body(); recorded && path.Ext(u.Path) == ".json" {
				v.siteFile = body
			}
			continue
		}

		f := recorded(e, u.String())
		if opened == nil && opensPage(e, f) {
			opened = f
		}
		// If the page did not load, only a later try at its URL takes its place.
		if v.url == nil && opened != nil && f.URL == opened.URL && f.status == http.StatusOK && f.is("text/html") {
			v.url = u
		}
		earlier, repeated := byRequest[f.method+" "+f.URL]
		switch {
		case v.url == nil:
		case !repeated:
			byRequest[f.method+" "+f.URL] = f
			v.files = append(v.files, f)
		case e.Response.Status == http.StatusPartialContent:
			earlier.size += f.size
		}
	}
	if v.url == nil {
		return nil, noPage(name, opened)
	}
	return v, nil
}

// opensPage reports whether an entry is a tab's request for a page, whatever came of that, but for a redirect.
func opensPage(e page.Entry, f *file) bool {
	destination := e.RequestHeader().Get("Sec-Fetch-Dest")
	// A service worker passes a navigation on as "empty".
	isPart := !slices.Contains([]string{"", "document", "empty"}, destination) || strings.HasPrefix(f.accept, "image/")
	isPage := destination == "document" || strings.HasPrefix(f.accept, "text/html") || f.is("text/html")
	return isPage && !isPart && f.location() == ""
}

func noPage(name string, opened *file) error {
	switch {
	case opened == nil, opened.status == http.StatusOK:
		return fmt.Errorf("%s has no page; record a load from its start, with the cache disabled", name)
	case opened.err != nil:
		return fmt.Errorf("%s lacks its page, %s: %w", name, opened.URL, opened.err)
	}
	return fmt.Errorf("%s has no page, as %s gives the status %d; record one that loads", name, opened.URL, opened.status)
}

// decodedSize returns the length of an entry's body. Firefox counts the header in bodySize, and gives a redirect its target's sizes.
func decodedSize(e page.Entry, f *file) int64 {
	const maxSize = 1 << 50
	stated, err := strconv.ParseUint(f.header.Get("content-length"), 10, 50)
	switch {
	case f.location() != "", f.status == http.StatusNoContent, f.method == http.MethodHead:
		return 0
	case e.Response.Content.Size > 0:
		return int64(min(e.Response.Content.Size, maxSize))
	case err == nil:
		return int64(stated)
	}
	return int64(min(max(e.Response.BodySize, 0), maxSize))
}

func recorded(e page.Entry, link string) *file {
	asked, header := e.RequestHeader(), e.Header()
	f := &file{
		Link:       page.Link{URL: link, CORS: asked.Get("Origin") != "", Media: asked.Get("Range") != ""},
		method:     e.Request.Method,
		authorized: asked.Get("Authorization") != "",
		status:     e.Response.Status,
		header:     nethttp.Lower(header),
		received:   time.Now(),
	}
	if accept := asked.Get("Accept"); accept != "*/*" {
		f.accept = accept
	}
	if e.Response.RedirectURL != "" && !f.header.Has("location") {
		f.header.Set("location", e.Response.RedirectURL)
	}
	f.size = decodedSize(e, f)
	if date, err := http.ParseTime(header.Get("Date")); err == nil {
		f.received = date
	}
	// A witness would be sent the whole, and would not ask for a coding that it cannot take off.
	delete(f.header, "content-encoding")
	f.needsOrigin = f.CORS && f.header.Get("access-control-allow-origin") == asked.Get("Origin")
	switch f.status {
	case http.StatusPartialContent:
		f.status = http.StatusOK
	case http.StatusNotModified:
		f.err = errors.New("the browser had it already; record with the cache disabled")
	case 0:
		f.err = errors.New("the recording has no response")
	}
	return f
}
