// Package fmd encodes, signs and checks file metadata: the description of one
// HTTP response from which a reader can collect and verify its body.
package fmd

import (
	"crypto/ed25519"
	"errors"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
)

// Limits of the encoding.
const (
	// MaxLength is the longest body an FMD describes. Its chunk list is 820 KB.
	MaxLength = 1 << 30
	// MaxHeader bounds the encoded header fields, in bytes.
	MaxHeader = 32 << 10
)

// MaxSkew is how far ahead of the reader's clock an FMD may have been made.
// Without a bound, one dated next year would outrank every honest successor.
const MaxSkew = time.Minute

// signingContext keeps a signature on an FMD from passing for one on anything
// else that a site key signs.
const signingContext = "crowdcache fmd\x00"

// Errors of [FMD.Verify].
var (
	ErrUnsigned  = errors.New("fmd: not signed")
	ErrSigner    = errors.New("fmd: signed by a key that is not the site's")
	ErrSignature = errors.New("fmd: the signature does not match")
)

// An FMD describes one response to the query that Key names. It must not be
// changed once it is shared between goroutines.
type FMD struct {
	Key    digest.Key
	Status int
	// Header holds response fields by lower-case name.
	Header map[string][]string
	// Body describes the body with any content coding removed.
	Body chunk.List
	// Made is when the origin made the response, and Expires when it goes
	// stale. Both are kept to the millisecond.
	Made, Expires time.Time
	// Signer and Signature are nil in an unsigned FMD.
	Signer    ed25519.PublicKey
	Signature []byte
}

// Fresh reports whether the response may be served at the given time.
func (f *FMD) Fresh(now time.Time) bool {
	return now.Before(f.Expires) && !f.Made.After(now.Add(MaxSkew))
}

// Signed reports whether f carries a signature, valid or not.
func (f *FMD) Signed() bool { return f.Signer != nil }

// Sign sets Signer and Signature. It fails if f cannot be encoded.
func (f *FMD) Sign(key ed25519.PrivateKey) error {
	message, err := f.appendContent([]byte(signingContext))
	if err != nil {
		return err
	}
	f.Signer, _ = key.Public().(ed25519.PublicKey)
	f.Signature = ed25519.Sign(key, message)
	return nil
}

// Verify checks that one of the given keys signed f. The caller must also check
// that f is [FMD.Fresh] and that its Key is the one asked for.
func (f *FMD) Verify(keys []ed25519.PublicKey) error {
	if !f.Signed() {
		return ErrUnsigned
	}
	if !slices.ContainsFunc(keys, func(k ed25519.PublicKey) bool { return k.Equal(f.Signer) }) {
		return ErrSigner
	}
	message, err := f.appendContent([]byte(signingContext))
	if err != nil {
		return err
	}
	if len(f.Signer) != ed25519.PublicKeySize || !ed25519.Verify(f.Signer, message, f.Signature) {
		return ErrSignature
	}
	return nil
}
