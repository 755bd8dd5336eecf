// Package box seals a browser's query to a witness, so that the node which
// carries it learns no URL, cookie or body.
//
// A box is an ephemeral P-256 public key, uncompressed, and then the message under
// AES-256-GCM with a nonce of zeros. The AES key is HKDF-SHA-256 of the ECDH secret,
// with no salt, and as info "crowdcache box" and both public keys, the sender's
// first. These are what every browser's WebCrypto has; web/src/engine/seal.ts is the sender.
package box

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
)

const keySize = 65

// DeriveKey returns the key for opening boxes that belongs to a secret. A witness
// keeps its key across restarts this way, so the proofs that are about stay good.
func DeriveKey(secret []byte) (*ecdh.PrivateKey, error) {
	scalar, err := hkdf.Key(sha256.New, secret, nil, "crowdcache box key", 32)
	if err != nil {
		return nil, err
	}
	scalar[0] &= 0x7f // below the order of the curve
	return ecdh.P256().NewPrivateKey(scalar)
}

// Seal seals a message to a public key.
func Seal(to, message []byte) ([]byte, error) {
	key, err := ecdh.P256().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	from := key.PublicKey().Bytes()
	aead, err := derive(key, to, string(from)+string(to))
	if err != nil {
		return nil, err
	}
	return aead.Seal(from, make([]byte, aead.NonceSize()), message, nil), nil
}

// Open undoes Seal.
func Open(key *ecdh.PrivateKey, box []byte) ([]byte, error) {
	if len(box) < keySize {
		return nil, errors.New("box: too short")
	}
	from := box[:keySize]
	aead, err := derive(key, from, string(from)+string(key.PublicKey().Bytes()))
	if err != nil {
		return nil, err
	}
	return aead.Open(nil, make([]byte, aead.NonceSize()), box[keySize:], nil)
}

func derive(own *ecdh.PrivateKey, other []byte, both string) (cipher.AEAD, error) {
	public, err := ecdh.P256().NewPublicKey(other)
	if err != nil {
		return nil, err
	}
	secret, err := own.ECDH(public)
	if err != nil {
		return nil, err
	}
	key, err := hkdf.Key(sha256.New, secret, nil, "crowdcache box"+both, 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}
