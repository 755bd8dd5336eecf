//go:build js && wasm

// Command wasm is the engine for browsers. It runs in a worker, and only adapts
// package visitor to JavaScript: web/src/engine/go.ts types both directions.
package main

import (
	"syscall/js"

	"github.com/crowdcache/crowdcache/internal/site"
	"github.com/crowdcache/crowdcache/internal/store"
	"github.com/crowdcache/crowdcache/internal/visitor"
	"github.com/crowdcache/crowdcache/internal/wire"
)

func main() {
	js.Global().Set("crowdcacheStart", async(start))
	select {}
}

func start(args []js.Value) (any, error) {
	config, host := args[0], args[1]
	s, err := site.Parse(config.Get("siteName").String(), toBytes(config.Get("siteFile")), nil)
	if err != nil {
		return nil, err
	}
	copies, err := store.Open(blobs{config.Get("blobs")}, int64(config.Get("cacheBytes").Float()))
	if err != nil {
		return nil, err
	}
	var nodes []string
	for i := range config.Get("nodes").Length() {
		nodes = append(nodes, config.Get("nodes").Index(i).String())
	}
	s, nodes = visitor.Prefer(s, config.Get("pageUrl").String(), nodes)
	v := visitor.New(s, copies, nodes, platform{host})

	rs := &requests{engine: v.Engine(), open: map[string]*request{}}
	return map[string]any{
		"ask": async(rs.ask), "read": async(rs.read), "close": async(rs.close),
		"signal": async(func(args []js.Value) (any, error) {
			return nil, v.Signal(wire.PeerID(toBinary(args[0])), args[1].String())
		}),
		"accept": async(func(args []js.Value) (any, error) {
			v.Accept(wire.PeerID(toBinary(args[0])), conn{args[1]})
			return nil, nil
		}),
		"uploadsChanged": async(func([]js.Value) (any, error) {
			v.UploadsChanged()
			return nil, nil
		}),
	}, nil
}
