package main

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
)

// A body that breaks off is asked for again up to resumeTries times without progress, resumePause apart.
const resumeTries, resumePause = 3, 500 * time.Millisecond

var errChanged = errors.New("the file has changed since the download began")

// mayResume reports whether a request's body can be had in several parts. A pin is checked over one response.
func mayResume(req *http.Request) bool {
	return req.Method == http.MethodGet && req.Header.Get("Range") == "" && req.Header.Get(crowdcache.IntegrityHeader) == ""
}

// versionOf returns the version of the file that a response has all of, if it states one.
func versionOf(resp *http.Response) (policy.File, bool) {
	return policy.Version(resp.StatusCode, nethttp.Lower(resp.Header), time.Now())
}

// askForRest returns the response to a request for a file from an offset on. If that has the
// rest of the same version, isRest is set.
func askForRest(client *http.Client, req *http.Request, file policy.File, offset int64) (resp *http.Response, isRest bool, err error) {
	req = req.Clone(req.Context())
	req.Header.Set("Range", "bytes="+strconv.FormatInt(offset, 10)+"-")
	req.Header.Set("If-Range", file.Validator)
	resp, err = client.Do(req)
	if err != nil {
		return nil, false, err
	}
	header := nethttp.Lower(resp.Header)
	span, _ := policy.SpanOf(resp.StatusCode, header)
	hasRest := span == policy.Span{From: offset, To: file.Length, Length: file.Length}
	return resp, hasRest && policy.IsVersion(file.Validator, resp.StatusCode, header), nil
}

// A resumingBody is one version of a file, which goes on where a response breaks off.
type resumingBody struct {
	client *http.Client
	req    *http.Request
	file   policy.File

	body  io.ReadCloser
	at    int64
	tries int // since the last progress
}

func (b *resumingBody) Read(p []byte) (int, error) {
	for {
		n, err := b.body.Read(p)
		b.at += int64(n)
		switch {
		case n > 0:
			b.tries = 0
			return n, nil
		case b.at == b.file.Length:
			return 0, io.EOF
		case err == nil:
			return 0, nil
		}
		if err := b.reopen(err); err != nil {
			return 0, err
		}
	}
}

// reopen replaces a body that has failed with the given error.
func (b *resumingBody) reopen(failure error) error {
	_ = b.body.Close()
	for b.tries < resumeTries && task.Sleep(b.req.Context(), time.Duration(b.tries)*resumePause) {
		b.tries++
		resp, isRest, err := askForRest(b.client, b.req, b.file, b.at)
		if err != nil {
			continue
		}
		if isRest {
			b.body = resp.Body
			return nil
		}
		_ = resp.Body.Close()
		now, known := versionOf(resp)
		if known && now != b.file {
			return errChanged
		}
	}
	if errors.Is(failure, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return failure
}

func (b *resumingBody) Close() error { return b.body.Close() }
