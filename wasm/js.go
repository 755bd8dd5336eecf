//go:build js && wasm

package main

import (
	"syscall/js"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// export returns f as a JavaScript function. Go cannot throw, so that returns an Error.
func export(f func(input js.Value) (any, error)) js.Func {
	return js.FuncOf(func(_ js.Value, args []js.Value) any {
		output, err := f(args[0])
		if err != nil {
			return js.Global().Get("Error").New(err.Error())
		}
		return output
	})
}

func toTime(unixMs js.Value) time.Time { return time.UnixMilli(int64(unixMs.Float())) }

func toBytes(array js.Value) []byte {
	b := make([]byte, array.Length())
	js.CopyBytesToGo(b, array)
	return b
}

func fromBytes(b []byte) js.Value {
	array := js.Global().Get("Uint8Array").New(len(b))
	js.CopyBytesToJS(array, b)
	return array
}

// A header value, a key or a digest crosses as a string with a character for each byte,
// as in Fetch.

func toBinary(text js.Value) string {
	var b []byte
	for _, r := range text.String() {
		b = append(b, byte(r))
	}
	return string(b)
}

func fromBinary(b string) string {
	characters := make([]rune, len(b))
	for i := range len(b) {
		characters[i] = rune(b[i])
	}
	return string(characters)
}

func toHeader(pairs js.Value) policy.Header {
	h := policy.Header{}
	for i := range pairs.Length() {
		name := pairs.Index(i).Index(0).String()
		h[name] = append(h[name], toBinary(pairs.Index(i).Index(1)))
	}
	return h
}
