package policy

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
)

// The exchange with the Sign middleware.
const (
	// KeyHeader is sent with a shared fetch, and holds its key. It tells the
	// middleware that this client wants the shared response, and not its own.
	KeyHeader = "crowdcache-key"

	// SignatureHeader comes back with all that the client cannot work out from
	// the response itself, in unpadded base64url:
	//
	//	version    1 byte
	//	made       8, Unix milliseconds, big-endian
	//	expires    8
	//	signer     32
	//	signature  64, of the FMD
	SignatureHeader = "crowdcache-signature"

	signatureVersion = 1
	signatureSize    = 1 + 8 + 8 + ed25519.PublicKeySize + ed25519.SignatureSize
)

// FormatSignature returns the [SignatureHeader] for a signed FMD.
func FormatSignature(f *fmd.FMD) string {
	b := binary.BigEndian.AppendUint64([]byte{signatureVersion}, uint64(f.Made.UnixMilli()))
	b = binary.BigEndian.AppendUint64(b, uint64(f.Expires.UnixMilli()))
	return base64.RawURLEncoding.EncodeToString(append(append(b, f.Signer...), f.Signature...))
}

// WithSignature returns a copy of f with the times and signature from a
// response's [SignatureHeader], unverified, if it has one.
func WithSignature(f *fmd.FMD, response Header) (*fmd.FMD, bool) {
	b, err := base64.RawURLEncoding.DecodeString(response.Get(SignatureHeader))
	if err != nil || len(b) != signatureSize || b[0] != signatureVersion {
		return nil, false
	}
	signed := *f
	signed.Made = time.UnixMilli(int64(binary.BigEndian.Uint64(b[1:])))
	signed.Expires = time.UnixMilli(int64(binary.BigEndian.Uint64(b[9:])))
	signed.Signer, signed.Signature = b[17:][:ed25519.PublicKeySize], b[17+ed25519.PublicKeySize:]
	return &signed, true
}
