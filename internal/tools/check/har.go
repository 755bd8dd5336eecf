package check

import (
	"errors"
	"fmt"
	"net/http"
	"path"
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
		if v.url == nil && f.status == http.StatusOK && f.is("text/html") {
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
		return nil, fmt.Errorf("%s has no page; record a load from its start, with the cache disabled", name)
	}
	return v, nil
}

func recorded(e page.Entry, link string) *file {
	asked, header := e.RequestHeader(), e.Header()
	f := &file{
		Link:       page.Link{URL: link, CORS: asked.Get("Origin") != "", Media: asked.Get("Range") != ""},
		method:     e.Request.Method,
		authorized: asked.Get("Authorization") != "",
		status:     e.Response.Status,
		header:     nethttp.Lower(header),
		size:       int64(min(max(e.Response.Content.Size, e.Response.BodySize, 0), 1<<50)),
		received:   time.Now(),
	}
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
