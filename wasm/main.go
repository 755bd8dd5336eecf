//go:build js && wasm

// Command wasm is the engine for browsers. It turns a response that a browser has to
// publish into its chunks, its FMD and the messages that hand them over. It also lends
// the reader the checks that a browser's WebCrypto lacks, and explains a site file's
// mistakes. web/src/engine/calls.ts types its functions.
package main

import (
	"syscall/js"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

func main() {
	js.Global().Set("crowdcacheEngine", map[string]any{
		"publish": export(publish),
		"hash":    export(hash),
		"verify":  export(verify),
		"explain": export(explain),
	})
	select {}
}

func explain(file js.Value) (any, error) {
	_, mistake := site.Parse(file.Get("name").String(), []byte(file.Get("text").String()), nil)
	if mistake == nil {
		return "", nil
	}
	explanation := mistake.Error()
	return explanation, nil //nolint:nilerr // The mistake is the result.
}
