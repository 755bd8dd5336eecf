//go:build js && wasm

package main

import (
	"errors"
	"slices"
	"syscall/js"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// publish splits a response, and builds its FMD and the messages that hand it over. The
// FMD has the origin's signature if one came, which the reader checks.
func publish(job js.Value) (any, error) {
	q, err := queryOf(job)
	if err != nil {
		return nil, err
	}
	body := toBytes(job.Get("body"))
	f, err := describe(q, job, body)
	if err != nil {
		return nil, err
	}
	encoded, err := f.MarshalBinary()
	if err != nil {
		return nil, err
	}

	// Nodes give an inline body out uncounted, so a route that does not reshare has none.
	inline := q.Route.Reshare && len(body) <= wire.MaxInline
	// A node could not tell chunks that only a pin proves from a stranger's rubbish.
	handsOver := q.Route.Reshare && !inline && f.Signed() && len(body) <= wire.MaxHandover
	var handovers []any
	if handsOver {
		handovers = handOver(q.Route, f, body, job.Get("deflated"))
	}
	return map[string]any{"metadata": fromBytes(encoded), "inline": inline, "handovers": handovers}, nil
}

// handOver returns a HandoverChunk for each chunk. One that has a compressed form travels so.
func handOver(route *site.Route, f *fmd.FMD, body []byte, deflated js.Value) (messages []any) {
	for data := range slices.Chunk(body, chunk.Size) {
		m := &wire.HandoverChunk{FMD: f, Index: len(messages), Data: data, Serves: route.Serves, Route: route.SetID()}
		short := deflated.Index(m.Index)
		if short.Truthy() {
			m.Data, m.Deflated = nil, toBytes(short)
		}
		messages = append(messages, fromBytes(wire.Append(nil, m)))
	}
	return messages
}

func describe(q *policy.Query, job js.Value, body []byte) (*fmd.FMD, error) {
	header := toHeader(job.Get("headers"))
	asked, answered := toTime(job.Get("sent")), toTime(job.Get("answered"))
	f, reason := q.Describe(job.Get("status").Int(), policy.EndToEnd(header), asked, answered)
	if reason != "" {
		return nil, errors.New(string(reason))
	}
	f.Body = chunk.Describe(body)
	if signed, ok := policy.WithSignature(f, header); ok {
		return signed, nil
	}
	return f, nil
}

func queryOf(job js.Value) (*policy.Query, error) {
	s, err := site.Parse("the site file", []byte(job.Get("siteFile").String()), nil)
	if err != nil {
		return nil, err
	}
	asked := job.Get("request")
	q, reason := toBrowser(asked).Match(s, toRequest(asked))
	if reason != "" {
		return nil, errors.New(string(reason))
	}
	return q, nil
}

func toBrowser(asked js.Value) policy.Browser {
	return policy.Browser{
		PageOrigin:   asked.Get("pageOrigin").String(),
		Credentials:  asked.Get("withCookies").Bool(),
		CookiesKnown: asked.Get("seesCookies").Bool(),
	}
}

func toRequest(asked js.Value) *policy.Request {
	req := &policy.Request{
		Method: asked.Get("method").String(),
		URL:    asked.Get("url").String(),
		Header: toHeader(asked.Get("headers")),
	}
	body := asked.Get("body")
	if body.Truthy() {
		req.Body = func(limit int) ([]byte, bool) { return toBytes(body), body.Length() <= limit }
	}
	return req
}
