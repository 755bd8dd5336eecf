//go:build js && wasm

package main

import (
	"context"
	"errors"
	"syscall/js"

	"github.com/crowdcache/crowdcache/internal/policy"
)

// await blocks the goroutine until a promise settles. It must not be called from a
// JavaScript callback, which would block the event loop that settles it.
func await(promise js.Value) (value js.Value, err error) {
	settled := make(chan struct{})
	fulfil := js.FuncOf(func(_ js.Value, args []js.Value) any {
		value = args[0]
		close(settled)
		return nil
	})
	reject := js.FuncOf(func(_ js.Value, args []js.Value) any {
		err = errors.New(js.Global().Call("String", args[0]).String())
		close(settled)
		return nil
	})
	defer fulfil.Release()
	defer reject.Release()
	promise.Call("then", fulfil, reject)
	<-settled
	return value, err
}

// async returns a JavaScript function that runs f in a goroutine, and returns a
// promise of its result.
func async(f func(args []js.Value) (any, error)) js.Func {
	return js.FuncOf(func(_ js.Value, args []js.Value) any {
		executor := js.FuncOf(func(_ js.Value, settle []js.Value) any {
			go func() {
				if value, err := f(args); err != nil {
					settle[1].Invoke(js.Global().Get("TypeError").New(err.Error()))
				} else {
					settle[0].Invoke(value)
				}
			}()
			return nil
		})
		defer executor.Release()
		return js.Global().Get("Promise").New(executor)
	})
}

// signalOf returns an AbortSignal that follows ctx until stop is called.
func signalOf(ctx context.Context) (signal js.Value, stop func() bool) {
	controller := js.Global().Get("AbortController").New()
	return controller.Get("signal"), context.AfterFunc(ctx, func() { controller.Call("abort") })
}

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

// A header value or a peer ID crosses as a string with a character for each byte,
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

func fromHeader(h policy.Header) (pairs []any) {
	for name, values := range h {
		for _, value := range values {
			pairs = append(pairs, []any{name, fromBinary(value)})
		}
	}
	return pairs
}
