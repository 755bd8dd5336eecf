package stronghttp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/codec"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/strong/coherent"
)

// A write goes to the home as a target, and then as HTTP/1.1. So does its response come back.

// readAhead is how much of a body the home takes in before it tells the edges.
const readAhead = 1 << 20

type target struct{ URL string }

func (t *target) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Bytes(&t.URL),
	}
}

// writtenTo returns the strong route that a write may reach. Many origins take /a//../%62 for /b.
func (r *Routes) writtenTo(target string) *site.Route {
	if route := policy.StrongRoute(r.site(), target); route != nil {
		return route
	}
	u, err := url.Parse(target)
	if err != nil {
		return nil
	}
	tidy := path.Clean("/" + u.Path)
	if strings.HasSuffix(u.Path, "/") && tidy != "/" {
		tidy += "/"
	}
	u.Path, u.RawPath = tidy, ""
	return policy.StrongRoute(r.site(), u.String())
}

// Do passes every write.
func (writer) Do(context.Context, *policy.Request) (engine.Answer, error) {
	return pass(policy.Method), nil
}

// Forward sends a write to the origin through the home.
func (w writer) Forward(_ http.RoundTripper, r *http.Request, req *policy.Request) (*http.Response, error) {
	resp, err := w.throughHome(r, req.URL)
	if errors.Is(err, coherent.ErrReadOnly) {
		return nil, &gateway.UnavailableError{
			Err:     err,
			Reason:  policy.Method,
			Message: "this edge may only read, and the origin has not had this request",
		}
	}
	if errors.Is(err, coherent.ErrUnreachable) || errors.Is(err, coherent.ErrOutside) {
		// The edge has logged once that it is out of touch.
		return nil, &gateway.UnavailableError{
			Err:     err,
			Reason:  policy.NoHome,
			Message: "the home node cannot be reached, and the origin has not had this request",
		}
	}
	return resp, err
}

// throughHome keeps the contract of a round tripper.
func (w writer) throughHome(req *http.Request, url string) (*http.Response, error) {
	link, err := w.cluster.Call(req.Context(), faceName)
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, err
	}
	// The response may come before the body has gone. As with net/http's own transport, the
	// body is closed when this ends, which may be later than the round trip.
	go send(link, req, url)
	resp, err := http.ReadResponse(bufio.NewReader(link), req)
	if err != nil {
		link.Fail(err)
		link.Close()
		return nil, fmt.Errorf("through the home node: %w", context.Cause(link.Context()))
	}
	resp.Body = nethttp.Body{Reader: resp.Body, Closer: closer(link.Close)}
	return resp, nil
}

func send(link *coherent.Link, req *http.Request, url string) {
	_ = link.Send(&target{url}) // If the link fails, reading from it says why.
	w := &trackingWriter{Writer: link}
	err := req.Write(w)
	if err != nil && !w.failed {
		link.Fail(err)
	}
}

// A trackingWriter tells a writer's own failure from that of what is copied to it.
type trackingWriter struct {
	io.Writer
	failed bool
}

func (t *trackingWriter) Write(p []byte) (int, error) {
	n, err := t.Writer.Write(p)
	t.failed = err != nil
	return n, err
}

type closer func()

func (c closer) Close() error {
	c()
	return nil
}

// Serve implements [coherent.Face].
func (f face) Serve(link *coherent.Link) error {
	req, url, err := f.receive(link)
	if err != nil {
		return err
	}
	route := f.writtenTo(url)
	if route == nil {
		return errSiteFile
	}
	finish, err := f.cluster.Prepare(link.Context(), route.Tables)
	if err != nil {
		return err
	}
	outcome := coherent.InDoubt
	defer func() { finish(outcome) }()

	ctx, cancel := f.cluster.Linger(link)
	defer cancel()
	resp, err := f.verbatim.RoundTrip(req.WithContext(ctx))
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		outcome = coherent.Aborted
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	// The origin may commit as late as the end of its body.
	return f.relay(link, req, resp, func() { finish(outcomeOf(resp.StatusCode)) })
}

// relay sends the origin's response to the edge, and calls atEnd once all of it has been read.
func (f face) relay(link *coherent.Link, req *http.Request, resp *http.Response, atEnd func()) error {
	body := &relayedBody{Reader: resp.Body, atEnd: atEnd}
	if resp.ContentLength == 0 {
		body.atEnd()
	}
	out := &http.Response{
		StatusCode:    resp.StatusCode,
		ProtoMajor:    1,
		ProtoMinor:    1,
		Request:       req,
		Header:        resp.Header,
		Trailer:       resp.Trailer,
		ContentLength: resp.ContentLength,
		Body:          io.NopCloser(body),
	}
	if out.ContentLength < 0 {
		out.TransferEncoding = []string{"chunked"}
	}
	w := bufio.NewWriter(f.cluster.WithStallTimeout(link))
	body.flush = w.Flush
	// The writer must not lend the body its buffer, which that flushes.
	err := out.Write(struct{ io.Writer }{w})
	if err == nil {
		err = w.Flush()
	}
	_, _ = io.Copy(io.Discard, body) // If the edge has gone.
	return err
}

// receive returns an edge's request, fit to be sent on.
func (f face) receive(link *coherent.Link) (*http.Request, string, error) {
	var t target
	if err := link.Receive(&t); err != nil {
		return nil, "", err
	}
	req, err := http.ReadRequest(bufio.NewReader(f.cluster.WithStallTimeout(link)))
	if err != nil {
		return nil, "", err
	}
	req.URL, err = url.Parse(t.URL)
	if err != nil {
		return nil, "", err
	}
	// The cache is off from the notice on, so a slow sender is waited for first.
	if req.Body != http.NoBody {
		start, err := io.ReadAll(io.LimitReader(req.Body, readAhead))
		if err != nil {
			return nil, "", err
		}
		req.Body = nethttp.Body{Reader: io.MultiReader(bytes.NewReader(start), req.Body), Closer: req.Body}
	}
	nethttp.Verbatim(req.URL)
	req.RequestURI = ""
	if req.Header["User-Agent"] == nil {
		req.Header.Set("User-Agent", "") // None, and not Go's.
	}
	return req, t.URL, nil
}

// outcomeOf takes a 4xx to have changed nothing, as RFC 9111 does in section 4.4. After a 202, a
// time-out or any 5xx the work may go on, as when only a handler or a proxy before it has given up.
func outcomeOf(status int) coherent.Outcome {
	const clientClosed = 499 // nginx's
	switch {
	case status >= 500, status == http.StatusAccepted, status == http.StatusRequestTimeout, status == clientClosed:
		return coherent.InDoubt
	case status >= 400:
		return coherent.Aborted
	}
	return coherent.Committed
}

// A relayedBody sends on what has been read before it waits for more, and reports its end.
type relayedBody struct {
	io.Reader
	flush func() error
	atEnd func()
}

func (b *relayedBody) Read(p []byte) (int, error) {
	_ = b.flush() // The next write fails too.
	n, err := b.Reader.Read(p)
	if err == io.EOF {
		b.atEnd()
	}
	return n, err
}
