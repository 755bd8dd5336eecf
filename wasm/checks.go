//go:build js && wasm

package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha512"
	"syscall/js"
)

func hash(input js.Value) (any, error) {
	h := sha256.New()
	switch input.Get("bits").Int() {
	case 384:
		h = sha512.New384()
	case 512:
		h = sha512.New()
	}
	h.Write(toBytes(input.Get("data")))
	return fromBinary(string(h.Sum(nil))), nil
}

func verify(input js.Value) (any, error) {
	signer := []byte(toBinary(input.Index(0)))
	signature := []byte(toBinary(input.Index(2)))
	return len(signer) == ed25519.PublicKeySize && ed25519.Verify(signer, toBytes(input.Index(1)), signature), nil
}
