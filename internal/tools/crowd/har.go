package crowd

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/dustin/go-humanize/english"
)

const maxHAR = 512 << 20

// A harEntry is what is needed of one in an HTTP Archive 1.2.
type harEntry struct {
	Pageref  string
	Request  struct{ Method, URL string }
	Response struct {
		Status   int
		Headers  []struct{ Name, Value string }
		BodySize float64
		Content  struct {
			Size                     float64
			MimeType, Text, Encoding string
		}
		TransferSize float64 `json:"_transferSize"`
	}
}

// readHAR takes the first page of a recording.
func readHAR(path string) (*Content, error) {
	entries, err := readEntries(path)
	if err != nil {
		return nil, fmt.Errorf("--har: %w", err)
	}
	content, err := contentOf(entries)
	if err != nil {
		return nil, fmt.Errorf("--har: %s: %w", path, err)
	}
	return content, nil
}

func readEntries(path string) ([]harEntry, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxHAR+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxHAR {
		return nil, fmt.Errorf("%s is over 512 MiB; record one page", path)
	}
	var archive struct{ Log struct{ Entries []harEntry } }
	err = json.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &archive)
	if err == nil && len(archive.Log.Entries) == 0 {
		err = errors.New("it has no log.entries")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is no HAR in UTF-8 (%w); save one from the network panel of a browser's developer tools", path, err)
	}
	return archive.Log.Entries, nil
}

func contentOf(entries []harEntry) (*Content, error) {
	var r recording
	var page string
	madeUp := 0
	for i, e := range entries {
		header := e.header()
		isWhole := e.Request.Method == http.MethodGet && e.Response.Status == http.StatusOK
		if len(r.files) == 0 && isWhole && strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/html") {
			page = e.Pageref
		} else if len(r.files) == 0 || e.Pageref != page {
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

		body, recorded := e.body()
		if !recorded {
			madeUp++
			body = e.standIn(uint64(i), len(r.files) == 0, entries)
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

func (e harEntry) header() http.Header {
	h := http.Header{}
	for _, field := range e.Response.Headers {
		if field.Name == "" || strings.HasPrefix(field.Name, ":") {
			continue
		}
		for value := range strings.SplitSeq(field.Value, "\n") { // Firefox joins cookies so.
			h.Add(field.Name, value)
		}
	}
	h.Set("Content-Type", cmp.Or(h.Get("Content-Type"), e.Response.Content.MimeType, "application/octet-stream"))
	return h
}

func (e harEntry) body() (body []byte, recorded bool) {
	content := e.Response.Content
	if content.Encoding != "base64" {
		return []byte(content.Text), content.Text != ""
	}
	body, err := base64.StdEncoding.DecodeString(content.Text)
	return body, err == nil && len(body) > 0
}

// standIn returns noise of the size at which a body travelled. For a page it is markup that names the other entries.
func (e harEntry) standIn(seed uint64, isPage bool, entries []harEntry) []byte {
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
