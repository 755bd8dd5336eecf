//go:build js && wasm

package main

import (
	"context"
	"io"
	"io/fs"
	"syscall/js"
	"time"

	"github.com/crowdcache/crowdcache/internal/engine"
	"github.com/crowdcache/crowdcache/internal/link"
	"github.com/crowdcache/crowdcache/internal/policy"
	"github.com/crowdcache/crowdcache/internal/wire"
)

// platform is the [visitor.Platform] over the Platform of web/src/engine/go.ts.
type platform struct{ js js.Value }

func (p platform) Now() time.Time { return time.UnixMilli(int64(p.js.Call("now").Float())) }
func (p platform) Warn(err error) { p.js.Call("warn", err.Error()) }
func (p platform) Direct() bool   { return p.js.Call("direct").Bool() }
func (p platform) Uploads() bool  { return p.js.Call("uploads").Bool() }

func (p platform) Spend(n int) bool                    { return p.js.Call("spend", n).Bool() }
func (p platform) Count(source policy.Source, n int64) { p.js.Call("count", string(source), n) }
func (p platform) Attached(url string, stunPort int)   { p.js.Call("attached", url, stunPort) }

func (p platform) Signalled(from wire.PeerID, payload string) {
	p.js.Call("signalled", fromBinary(string(from)), payload)
}

func (p platform) Seal(to, message []byte) ([]byte, error) {
	sealed, err := await(p.js.Call("seal", fromBytes(to), fromBytes(message)))
	if err != nil {
		return nil, err
	}
	return toBytes(sealed), nil
}

func (p platform) Dial(ctx context.Context, url string) (link.Conn, error) {
	return p.open(ctx, "dial", url)
}

func (p platform) Connect(ctx context.Context, to wire.PeerID) (link.Conn, error) {
	return p.open(ctx, "connect", fromBinary(string(to)))
}

func (p platform) open(ctx context.Context, method, target string) (link.Conn, error) {
	signal, stop := signalOf(ctx)
	defer stop()
	opened, err := await(p.js.Call(method, target, signal))
	if err != nil {
		return nil, err
	}
	return conn{opened}, nil
}

type conn struct{ js js.Value }

func (c conn) Close() { c.js.Call("close") }

func (c conn) Send(packet []byte) error {
	_, err := await(c.js.Call("send", fromBytes(packet)))
	return err
}

func (c conn) Receive() ([]byte, error) {
	packet, err := await(c.js.Call("receive"))
	if err != nil {
		return nil, err
	}
	return toBytes(packet), nil
}

// askedKey finds, in a request's context, the page's own description of it. A
// fetch on its behalf takes its credentials mode and referrer from there.
type askedKey struct{}

func (p platform) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	ctx, cancel := context.WithCancel(ctx)
	signal, _ := signalOf(ctx)
	fetch := map[string]any{"method": f.Method, "url": f.URL, "headers": fromHeader(f.Header), "body": fromBytes(f.Body)}
	resp, err := await(p.js.Call("fetch", fetch, ctx.Value(askedKey{}), signal))
	if err != nil {
		cancel()
		return nil, err
	}
	return &engine.Response{
		Status: resp.Get("status").Int(), Header: toHeader(resp.Get("headers")), Body: &body{js: resp, cancel: cancel},
	}, nil
}

type body struct {
	js     js.Value
	cancel context.CancelFunc
	unread []byte
}

func (b *body) Read(p []byte) (int, error) {
	for len(b.unread) == 0 {
		next, err := await(b.js.Call("read"))
		if err != nil {
			return 0, err
		}
		if next.IsUndefined() {
			return 0, io.EOF
		}
		b.unread = toBytes(next)
	}
	n := copy(p, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

func (b *body) Close() error {
	b.cancel()
	return nil
}

// blobs is the [store.Blobs] over the Blobs of web/src/engine/blobs.ts.
type blobs struct{ js js.Value }

func (b blobs) Get(name string) ([]byte, error) {
	data, err := await(b.js.Call("get", name))
	if err != nil || data.IsUndefined() {
		return nil, fs.ErrNotExist
	}
	return toBytes(data), nil
}

func (b blobs) Put(name string, data []byte) error {
	_, err := await(b.js.Call("put", name, fromBytes(data)))
	return err
}

func (b blobs) Delete(name string) error {
	b.js.Call("delete", name)
	return nil
}

func (b blobs) List() (map[string]int64, error) {
	pairs, err := await(b.js.Call("list"))
	if err != nil {
		return nil, err
	}
	sizes := map[string]int64{}
	for i := range pairs.Length() {
		sizes[pairs.Index(i).Index(0).String()] = int64(pairs.Index(i).Index(1).Int())
	}
	return sizes, nil
}
