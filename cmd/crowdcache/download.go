package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// A download is one run of get.
type download struct {
	peer   *crowdcache.Peer
	client *http.Client
	req    *http.Request
	out    *output
	// partial is nil unless a later run could go on from this one.
	partial *partial
	// report is nil if nothing is to be said of the progress.
	report           io.Writer
	withHeader, fail bool
}

// A start is the response with which a download begins.
type start struct {
	*http.Response
	// If isVersioned is set, it has file from offset on.
	isVersioned bool
	file        policy.File
	offset      int64
}

func (d *download) run() error {
	s, err := d.begin()
	if err != nil {
		return err
	}
	body := s.Body
	if s.isVersioned {
		body = &resumingBody{client: d.client, req: d.req, file: s.file, body: body, at: s.offset}
	}
	defer body.Close()
	if d.fail && s.StatusCode >= 400 {
		return fmt.Errorf("the answer is %s", s.Status)
	}
	if err := d.prepareOutput(s); err != nil {
		return err
	}

	if err := d.copy(s, body); err != nil {
		return d.explain(s, err)
	}
	if err := d.out.commit(); err != nil {
		return err
	}
	if d.partial != nil && s.StatusCode < 400 {
		d.partial.remove()
	}
	return nil
}

// begin asks for the rest of what an earlier run began, if there is any, and otherwise for the whole.
func (d *download) begin() (start, error) {
	if d.partial == nil {
		return d.fromTheTop()
	}
	file, offset, found := d.partial.earlier()
	if !found {
		return d.fromTheTop()
	}
	resp, isRest, err := askForRest(d.client, d.req, file, offset)
	switch {
	case err != nil:
		return start{}, err
	case isRest:
		return start{Response: resp, isVersioned: true, file: file, offset: offset}, nil
	case resp.StatusCode == http.StatusPartialContent || resp.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		_ = resp.Body.Close()
		return d.fromTheTop()
	}
	return d.startWith(resp), nil // The origin has ignored the range, as it does once the file has changed.
}

func (d *download) fromTheTop() (start, error) {
	resp, err := d.client.Do(d.req) //nolint:bodyclose // run does.
	if err != nil {
		return start{}, err
	}
	return d.startWith(resp), nil
}

func (d *download) startWith(whole *http.Response) start {
	file, known := versionOf(whole)
	return start{Response: whole, isVersioned: known && mayResume(d.req), file: file}
}

func (d *download) prepareOutput(s start) error {
	if s.isVersioned && d.partial != nil {
		return d.partial.begin(s.file, s.offset)
	}
	if !d.withHeader {
		return nil
	}
	var head bytes.Buffer
	fmt.Fprintf(&head, "%s %s\r\n", s.Proto, s.Status)
	_ = s.Header.Write(&head) // A buffer does not fail.
	_, err := fmt.Fprintf(d.out, "%s\r\n", &head)
	return err
}

func (d *download) copy(s start, body io.Reader) error {
	if d.report != nil && d.req.Method != http.MethodHead {
		length := s.ContentLength
		if s.isVersioned {
			length = s.file.Length
		}
		meter := newProgress(d.report, d.peer, s.offset)
		if isTerminal(d.report) && length != 0 {
			meter.showBar(length)
		}
		defer meter.finish()
		body = io.TeeReader(body, meter)
	}
	_, err := io.Copy(d.out, body)
	return err
}

// explain returns the error of a body that could not be had whole.
func (d *download) explain(s start, err error) error {
	advice := ""
	switch {
	case d.partial == nil || !s.isVersioned:
	case errors.Is(err, errChanged):
		d.partial.remove()
		advice = "; run it again for the new one"
	default:
		advice = "; run it again to go on from there"
	}
	return fmt.Errorf("the body is incomplete: %s%s", strings.TrimPrefix(err.Error(), "crowdcache: "), advice)
}
