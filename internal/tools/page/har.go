package page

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
)

const maxHAR = 512 << 20

type field struct{ Name, Value string }

// An Entry is what is needed of one in an HTTP Archive 1.2.
type Entry struct {
	Pageref string
	Request struct {
		Method, URL string
		Headers     []field
	}
	Response struct {
		Status      int
		Headers     []field
		RedirectURL string
		BodySize    float64
		Content     struct {
			Size                     float64
			MimeType, Text, Encoding string
		}
		TransferSize float64 `json:"_transferSize"`
	}
}

// ReadHAR returns the entries of a recording, of which there is at least one.
func ReadHAR(path string) ([]Entry, error) {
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
	var archive struct{ Log struct{ Entries []Entry } }
	err = json.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &archive)
	if err == nil && len(archive.Log.Entries) == 0 {
		err = errors.New("it has no log.entries")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is no HAR in UTF-8 (%w); save one from the network panel of a browser's developer tools", path, err)
	}
	return archive.Log.Entries, nil
}

// Header returns the response's, which has a Content-Type.
func (e Entry) Header() http.Header {
	h := headerOf(e.Response.Headers)
	h.Set("Content-Type", cmp.Or(h.Get("Content-Type"), e.Response.Content.MimeType, "application/octet-stream"))
	return h
}

// RequestHeader returns the request's.
func (e Entry) RequestHeader() http.Header { return headerOf(e.Request.Headers) }

func headerOf(fields []field) http.Header {
	h := http.Header{}
	for _, field := range fields {
		if field.Name == "" || strings.HasPrefix(field.Name, ":") {
			continue
		}
		for value := range strings.SplitSeq(field.Value, "\n") { // Firefox joins cookies so.
			h.Add(field.Name, value)
		}
	}
	return h
}

// Body returns the response's, if that was recorded.
func (e Entry) Body() (body []byte, recorded bool) {
	content := e.Response.Content
	if content.Encoding != "base64" {
		return []byte(content.Text), content.Text != ""
	}
	body, err := base64.StdEncoding.DecodeString(content.Text)
	return body, err == nil && len(body) > 0
}
