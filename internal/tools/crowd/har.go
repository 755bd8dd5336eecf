package crowd

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/crowdcache/crowdcache/internal/tools/page"
)

// readHAR takes the first page of a recording.
func readHAR(path string) (*Content, error) {
	entries, err := page.ReadHAR(path)
	if err != nil {
		return nil, fmt.Errorf("--har: %w", err)
	}
	content, err := contentOf(entries)
	if err != nil {
		return nil, fmt.Errorf("--har: %s: %w", path, err)
	}
	return content, nil
}

func contentOf(entries []page.Entry) (*Content, error) {
	var r recording
	var pageref string
	madeUp := 0
	for i, e := range entries {
		header := e.Header()
		isWhole := e.Request.Method == http.MethodGet && e.Response.Status == http.StatusOK
		isHTML := strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/html")
		isPage := isHTML || e.RequestHeader().Get("Sec-Fetch-Dest") == "document"
		if len(r.files) == 0 && isPage && e.Response.Status == http.StatusNotModified {
			return nil, fmt.Errorf("its page, %s, came from the browser's cache; record it with the cache disabled", e.Request.URL)
		}
		if len(r.files) == 0 && isWhole && isHTML {
			pageref = e.Pageref
		} else if len(r.files) == 0 || e.Pageref != pageref {
			continue
		}
		link, wanted := r.wants(e.Request.URL)
		if !wanted {
			continue
		}
		if !isWhole {
			r.failed++
			continue
		}

		body, recorded := e.Body()
		if !recorded {
			madeUp++
			body = standIn(e, uint64(i), len(r.files) == 0, entries)
		}
		if err := r.add(link, header, body); err != nil {
			return nil, err
		}
	}
	if madeUp > 0 {
		return r.content("The recording lacks the bodies of " + english.Plural(madeUp, "file", "") + ", so noise of the same size stands in.")
	}
	return r.content()
}

// standIn returns noise of the size at which a body travelled. For a page it is markup that names the other entries.
func standIn(e page.Entry, seed uint64, isPage bool, entries []page.Entry) []byte {
	size := 0.0
	for _, stated := range []float64{e.Response.Content.Size, e.Response.TransferSize, e.Response.BodySize} {
		if stated > 0 {
			size = min(stated, maxPageSize+1)
		}
	}
	body := noise(seed, int(size))
	if !isPage {
		return body
	}
	markup := bytes.NewBufferString(`<!doctype html><html><head><meta charset="utf-8"></head><body>`)
	for _, other := range entries {
		if other.Pageref == e.Pageref && strings.HasPrefix(other.Request.URL, "http") && other.Request.URL != e.Request.URL {
			fmt.Fprintf(markup, "<img src=%q>", other.Request.URL)
		}
	}
	markup.WriteString(base64.StdEncoding.EncodeToString(body))
	return markup.Bytes()
}
