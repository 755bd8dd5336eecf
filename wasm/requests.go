//go:build js && wasm

package main

import (
	"context"
	"errors"
	"io"
	"sync"
	"syscall/js"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/engine"
	"github.com/crowdcache/crowdcache/internal/policy"
)

var errClosed = errors.New("the request is closed")

// requests are those that the page has open, by the IDs that it gave them.
type requests struct {
	engine *engine.Engine

	mu   sync.Mutex
	open map[string]*request
}

type request struct {
	cancel context.CancelFunc
	body   io.Reader
}

// ask takes an ID and an Asked, and returns an Answer: see web/src/engine/go.ts.
func (rs *requests) ask(args []js.Value) (any, error) {
	id, asked := args[0].String(), args[1]
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), askedKey{}, asked))
	r := &request{cancel: cancel}
	rs.mu.Lock()
	rs.open[id] = r
	rs.mu.Unlock()

	answer := engine.Answer{Outcome: policy.Forwarded(policy.RequestHeader)}
	if req, err := describe(asked); err == nil {
		// If the origin fails, the page asks it again, and gets the browser's own error.
		answer, _ = rs.engine.Do(ctx, req)
	}
	result := map[string]any{"source": string(answer.Source), "reason": string(answer.Reason), "cacheStatus": answer.CacheStatus()}
	if resp := answer.Response; resp != nil {
		context.AfterFunc(ctx, func() { _ = resp.Body.Close() })
		r.body = resp.Body
		result["head"] = map[string]any{"status": resp.Status, "headers": fromHeader(resp.Header)}
	}
	return result, nil
}

func describe(asked js.Value) (req *policy.Request, err error) {
	req = &policy.Request{
		Method: asked.Get("method").String(),
		URL:    asked.Get("url").String(),
		Header: toHeader(asked.Get("headers")),
		Waited: time.Duration(asked.Get("waitedMs").Int()) * time.Millisecond,
		Browser: &policy.Browser{
			PageOrigin:   asked.Get("crossOriginFrom").String(),
			Opaque:       asked.Get("opaque").Bool(),
			Navigation:   asked.Get("navigation").Bool(),
			Credentials:  asked.Get("sendsCookies").Bool(),
			CookiesKnown: asked.Get("cookiesKnown").Bool(),
		},
	}
	if array := asked.Get("body"); !array.IsUndefined() {
		req.Body = func(limit int) ([]byte, bool) { return toBytes(array), array.Length() <= limit }
	}
	if integrity := asked.Get("integrity").String(); integrity != "" {
		req.Pin, err = policy.ParsePin(integrity)
	}
	return req, err
}

// read returns the next bytes of a request's body, or undefined at its end.
func (rs *requests) read(args []js.Value) (any, error) {
	rs.mu.Lock()
	r := rs.open[args[0].String()]
	rs.mu.Unlock()
	if r == nil || r.body == nil {
		return nil, errClosed
	}
	buf := make([]byte, chunk.Size)
	n, err := io.ReadAtLeast(r.body, buf, 1)
	if err == io.EOF {
		return js.Undefined(), nil
	}
	return fromBytes(buf[:n]), err
}

func (rs *requests) close(args []js.Value) (any, error) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r := rs.open[args[0].String()]; r != nil {
		r.cancel()
		delete(rs.open, args[0].String())
	}
	return nil, nil
}
