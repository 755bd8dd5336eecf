//go:build js && wasm

package main

import (
	"errors"
	"slices"
	"syscall/js"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/site"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// describe splits a response, and builds its FMD. That has the origin's signature if one
// came, which the reader checks.
func describe(job js.Value) (any, error) {
	q, err := queryOf(job)
	if err != nil {
		return nil, err
	}
	header := toHeader(job.Get("headers"))
	f, reason := q.Describe(job.Get("status").Int(), policy.EndToEnd(header), toTime(job.Get("asked")), toTime(job.Get("answered")))
	if reason != "" {
		return nil, errors.New(string(reason))
	}
	signed := policy.WithSignature(f, header)
	if signed != nil {
		f = signed
	}
	return described(f, toBytes(job.Get("body")))
}

// describeSelf describes the engine's own module. All who do so on one day get the same FMD,
// so a node lists them all as its holders.
func describeSelf(input js.Value) (any, error) {
	const day = 24 * time.Hour
	made := toTime(input.Get("now")).Truncate(day)
	f := &fmd.FMD{
		Key:     digest.Key([]byte(toBinary(input.Get("key")))),
		Status:  200,
		Header:  policy.Header{"content-type": {"application/wasm"}},
		Made:    made,
		Expires: made.Add(2 * day),
	}
	return described(f, toBytes(input.Get("body")))
}

func described(f *fmd.FMD, body []byte) (any, error) {
	f.Body = chunk.Describe(body)
	encoded, err := f.MarshalBinary()
	if err != nil {
		return nil, err
	}
	chunks := []any{}
	for data := range slices.Chunk(body, chunk.Size) {
		chunks = append(chunks, fromBytes(data))
	}
	return map[string]any{"fmd": fromBytes(encoded), "chunks": chunks}, nil
}

// handOver returns a HandoverChunk for each chunk of a response.
func handOver(job js.Value) (any, error) {
	q, err := queryOf(job)
	if err != nil {
		return nil, err
	}
	f := new(fmd.FMD)
	err = f.UnmarshalBinary(toBytes(job.Get("fmd")))
	if err != nil {
		return nil, err
	}
	messages := []any{}
	for data := range slices.Chunk(toBytes(job.Get("body")), chunk.Size) {
		m := &wire.HandoverChunk{FMD: f, Index: len(messages), Data: data, Serves: q.Route.Serves, Route: q.Route.SetID()}
		deflated := job.Get("deflated").Index(m.Index)
		if deflated.Truthy() {
			m.Data, m.Deflated = nil, toBytes(deflated)
		}
		messages = append(messages, fromBytes(wire.Append(nil, m)))
	}
	return messages, nil
}

func queryOf(job js.Value) (*policy.Query, error) {
	s, err := site.Parse("the site file", []byte(job.Get("siteFile").String()), nil)
	if err != nil {
		return nil, err
	}
	q, reason := policy.Match(s, toRequest(job.Get("request")))
	if reason != "" {
		return nil, errors.New(string(reason))
	}
	return q, nil
}

func toRequest(asked js.Value) *policy.Request {
	req := &policy.Request{
		Method: asked.Get("method").String(),
		URL:    asked.Get("url").String(),
		Header: toHeader(asked.Get("headers")),
		Browser: &policy.Browser{
			PageOrigin:   asked.Get("crossOriginFrom").String(),
			Credentials:  asked.Get("sendsCookies").Bool(),
			CookiesKnown: asked.Get("cookiesKnown").Bool(),
		},
	}
	body := asked.Get("body")
	if body.Truthy() {
		req.Body = func(limit int) ([]byte, bool) { return toBytes(body), body.Length() <= limit }
	}
	return req
}
