package fmd

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
)

// The encoding, with integers big-endian:
//
//	version    1 byte
//	key        32
//	made       8, Unix milliseconds
//	expires    8
//	status     2
//	length     8
//	digest     32, of the body
//	fields     2, their count; then, ordered by name, for each value:
//	             2 + name, 2 + value
//	chunks     32 each, as many as length needs
//	signer     32, only if signed
//	signature  64, only if signed: over signingContext and all before signer
const version = 1

// ErrVersion reports an FMD in an encoding that this release does not know.
var ErrVersion = errors.New("fmd: unknown encoding version")

var errMalformed = errors.New("fmd: malformed")

// MarshalBinary returns the only encoding of f.
func (f *FMD) MarshalBinary() ([]byte, error) {
	b, err := f.appendContent(nil)
	if err != nil || !f.Signed() {
		return b, err
	}
	if len(f.Signer) != ed25519.PublicKeySize || len(f.Signature) != ed25519.SignatureSize {
		return nil, ErrSignature
	}
	b = append(b, f.Signer...)
	return append(b, f.Signature...), nil
}

func (f *FMD) appendContent(b []byte) ([]byte, error) {
	switch {
	case f.Status < 200 || f.Status > 599:
		return nil, errors.New("fmd: the status is not from 200 to 599")
	case f.Body.Length < 0 || f.Body.Length > MaxLength:
		return nil, errors.New("fmd: the body is longer than 1 GiB")
	case len(f.Body.IDs) != chunk.Count(f.Body.Length):
		return nil, errors.New("fmd: the number of chunks does not fit the length")
	case f.Made.UnixMilli() < 0 || f.Expires.UnixMilli() <= f.Made.UnixMilli():
		return nil, errors.New("fmd: it expires before it was made")
	}
	b = append(b, version)
	b = append(b, f.Key[:]...)
	b = binary.BigEndian.AppendUint64(b, uint64(f.Made.UnixMilli()))
	b = binary.BigEndian.AppendUint64(b, uint64(f.Expires.UnixMilli()))
	b = binary.BigEndian.AppendUint16(b, uint16(f.Status))
	b = binary.BigEndian.AppendUint64(b, uint64(f.Body.Length))
	b = append(b, f.Body.Digest[:]...)
	b, err := appendHeader(b, f.Header)
	if err != nil {
		return nil, err
	}
	b = slices.Grow(b, len(f.Body.IDs)*len(chunk.ID{}))
	for _, id := range f.Body.IDs {
		b = append(b, id[:]...)
	}
	return b, nil
}

func appendHeader(b []byte, header map[string][]string) ([]byte, error) {
	start, count := len(b), uint16(0)
	b = append(b, 0, 0)
	for _, name := range slices.SortedStableFunc(maps.Keys(header), strings.Compare) {
		for _, value := range header[name] {
			if !validField(name, value) {
				return nil, errors.New("fmd: a header field is not valid HTTP, or its name is not in lower case")
			}
			b = appendText(b, name)
			b = appendText(b, value)
			if len(b)-start > MaxHeader {
				return nil, errors.New("fmd: the header is longer than 32 KB")
			}
			count++
		}
	}
	binary.BigEndian.PutUint16(b[start:], count)
	return b, nil
}

func appendText(b []byte, text string) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(text)))
	return append(b, text...)
}

// validField keeps a peer from smuggling a line break into a response.
func validField(name, value string) bool {
	const token = "abcdefghijklmnopqrstuvwxyz0123456789!#$%&'*+-.^_`|~"
	control := func(r rune) bool { return (r < ' ' && r != '\t') || r == 0x7f }
	return name != "" && strings.Trim(name, token) == "" && !strings.ContainsFunc(value, control)
}

// UnmarshalBinary decodes data, and refuses any bytes that [FMD.MarshalBinary]
// would not have written. It does not check the signature.
func (f *FMD) UnmarshalBinary(data []byte) error {
	if len(data) == 0 {
		return errMalformed
	}
	if data[0] != version {
		return ErrVersion
	}
	var (
		r   = cursor{rest: data[1:]}
		out = FMD{Header: map[string][]string{}}
	)
	copy(out.Key[:], r.take(len(out.Key)))
	out.Made = time.UnixMilli(r.int(8))
	out.Expires = time.UnixMilli(r.int(8))
	out.Status = int(r.int(2))
	out.Body.Length = r.int(8)
	copy(out.Body.Digest[:], r.take(len(out.Body.Digest)))
	for n := r.int(2); n > 0 && len(r.rest) > 0; n-- {
		name := r.text()
		out.Header[name] = append(out.Header[name], r.text())
	}
	if out.Body.Length < 0 || out.Body.Length > MaxLength {
		return errMalformed
	}
	ids := r.take(chunk.Count(out.Body.Length) * len(chunk.ID{}))
	for id := range slices.Chunk(ids, len(chunk.ID{})) {
		out.Body.IDs = append(out.Body.IDs, chunk.ID(id))
	}
	if len(r.rest) > 0 {
		out.Signer = bytes.Clone(r.take(ed25519.PublicKeySize))
		out.Signature = bytes.Clone(r.take(ed25519.SignatureSize))
	}

	// This one comparison catches truncation, trailing bytes and disorder.
	again, err := out.MarshalBinary()
	if err != nil {
		return err
	}
	if !bytes.Equal(again, data) {
		return errMalformed
	}
	*f = out
	return nil
}

// A cursor reads from a byte slice, and yields zero values past its end.
type cursor struct{ rest []byte }

func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.rest = nil
		return nil
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) int(size int) (n int64) {
	for _, b := range c.take(size) {
		n = n<<8 | int64(b)
	}
	return n
}

func (c *cursor) text() string { return string(c.take(int(c.int(2)))) }
