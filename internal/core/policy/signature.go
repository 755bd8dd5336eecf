package policy

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"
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
	//	signature  64, of the FMD with only its basic fields
	SignatureHeader = "crowdcache-signature"
	// FullSignatureHeader comes too if more fields travel. It has the same for the FMD with those,
	// and then their names, with a space before each.
	FullSignatureHeader = "crowdcache-signature-full"

	signatureVersion = 1
	signatureSize    = 1 + 8 + 8 + ed25519.PublicKeySize + ed25519.SignatureSize
)

// Signatures signs an FMD, and returns the response fields that say so.
func Signatures(f *fmd.FMD, key ed25519.PrivateKey) (Header, error) {
	basic, err := signature(withFields(f, f.Header, nil), key)
	if err != nil {
		return nil, err
	}
	fields := Header{SignatureHeader: {basic}}

	var more []string
	for name := range f.Header {
		if !isBasic(name) {
			more = append(more, name)
		}
	}
	if len(more) == 0 {
		return fields, nil
	}
	full, err := signature(withFields(f, f.Header, more), key)
	slices.SortStableFunc(more, strings.Compare)
	fields.Set(FullSignatureHeader, full+" "+strings.Join(more, " "))
	return fields, err
}

func signature(f *fmd.FMD, key ed25519.PrivateKey) (string, error) {
	err := f.Sign(key)
	b := binary.BigEndian.AppendUint64([]byte{signatureVersion}, uint64(f.Made.UnixMilli()))
	b = binary.BigEndian.AppendUint64(b, uint64(f.Expires.UnixMilli()))
	return base64.RawURLEncoding.EncodeToString(append(append(b, f.Signer...), f.Signature...)), err
}

// withFields returns a copy of f that has its basic fields, and the named ones of a response.
func withFields(f *fmd.FMD, response Header, names []string) *fmd.FMD {
	out := *f
	out.Header = Header(f.Header).Filter(isBasic)
	for _, name := range names {
		out.Header[name] = response[name]
	}
	return &out
}

// WithSignature returns a copy of f with the fields, times and signature that a response's
// signature is for, unverified, if it has one.
func WithSignature(f *fmd.FMD, response Header) (*fmd.FMD, bool) {
	text, names := response.Get(SignatureHeader), []string(nil)
	full := strings.Fields(response.Get(FullSignatureHeader))
	isMissing := func(name string) bool { return !response.Has(name) }
	if len(full) > 0 && !slices.ContainsFunc(full[1:], isMissing) {
		text, names = full[0], full[1:]
	}

	b, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(b) != signatureSize || b[0] != signatureVersion {
		return nil, false
	}
	signed := withFields(f, response, names)
	signed.Made = time.UnixMilli(int64(binary.BigEndian.Uint64(b[1:])))
	signed.Expires = time.UnixMilli(int64(binary.BigEndian.Uint64(b[9:])))
	signed.Signer, signed.Signature = b[17:][:ed25519.PublicKeySize], b[17+ed25519.PublicKeySize:]
	return signed, true
}
