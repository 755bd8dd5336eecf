package policy

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"hash"
	"io"
	"slices"
	"strings"
)

// ErrIntegrity reports a body that does not have its pinned digest.
var ErrIntegrity = errors.New("crowdcache: the body does not match the request's integrity value")

// A Pin is a Subresource Integrity value: the digests of which a body must have
// one.
type Pin struct {
	newHash func() hash.Hash
	sums    [][]byte
}

// ParsePin reads a value such as "sha384-oqVu...". Where it lists several
// algorithms the strongest counts, as in a browser. Unlike a browser it refuses
// a value with no digest that it knows, which would check nothing.
func ParsePin(text string) (*Pin, error) {
	for _, algorithm := range []struct {
		prefix  string
		newHash func() hash.Hash
	}{{"sha512-", sha512.New}, {"sha384-", sha512.New384}, {"sha256-", sha256.New}} {
		pin := Pin{newHash: algorithm.newHash}
		for item := range strings.FieldsSeq(text) {
			item, _, _ = strings.Cut(item, "?") // Options have no meaning yet.
			if item, ok := strings.CutPrefix(item, algorithm.prefix); ok {
				item = strings.ReplaceAll(strings.ReplaceAll(item, "-", "+"), "_", "/")
				sum, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(item, "="))
				if err != nil || len(sum) != pin.newHash().Size() {
					return nil, errors.New("the digest after " + algorithm.prefix +
						" is malformed: write it in base64, not in hexadecimal")
				}
				pin.sums = append(pin.sums, sum)
			}
		}
		if pin.sums != nil {
			return &pin, nil
		}
	}
	return nil, errors.New("it has no digest: write sha256-, sha384- or sha512- and then the digest in base64")
}

// Pinned reports whether a response with this status must match the request's
// pin. A redirect or an error is not the resource, and need not.
func (r *Request) Pinned(status int) bool {
	return r.Pin != nil && r.Method != "HEAD" && status/100 == 2
}

// Check returns a reader of body that ends in [ErrIntegrity] if the digest is
// wrong. It withholds the last bytes until it knows, so that a wrong body never
// reaches its stated length.
func (p *Pin) Check(body io.Reader) io.Reader {
	return &pinReader{pin: p, body: bufio.NewReader(body), hash: p.newHash()}
}

type pinReader struct {
	pin  *Pin
	body *bufio.Reader
	hash hash.Hash
	err  error
}

func (r *pinReader) Read(p []byte) (n int, err error) {
	if r.err != nil {
		return 0, r.err
	}
	n, r.err = r.body.Read(p)
	r.hash.Write(p[:n])
	if r.err == nil {
		_, r.err = r.body.Peek(1)
	}
	if r.err == io.EOF { //nolint:errorlint // Readers return it bare.
		sum := r.hash.Sum(nil)
		if !slices.ContainsFunc(r.pin.sums, func(want []byte) bool { return bytes.Equal(want, sum) }) {
			n, r.err = 0, ErrIntegrity
		}
	}
	return n, r.err
}
