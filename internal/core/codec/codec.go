// Package codec encodes structs in the protobuf wire format, without the protobuf
// runtime (even protowire brings in fmt). A reader skips fields that it does not
// know, which is how messages and stored records grow between releases.
package codec

import (
	"encoding/binary"
	"errors"
	"slices"
)

// ErrMalformed reports bytes that are not an encoding of the struct.
var ErrMalformed = errors.New("malformed encoding")

// A Struct binds its fields to their numbers. The field at index i of the list
// is number i+1, so a list is only ever appended to.
type Struct interface{ Fields() []Field }

// A Field reads and writes one variable. Zero values are not written. Each kind of
// field is a single pointer, so making one allocates nothing.
type Field interface {
	write(b []byte, number uint64) []byte
	read(value) bool
}

// A value is one field as it was received.
type value struct {
	kind    uint64
	integer uint64
	bytes   []byte
}

// The protobuf wire types.
const (
	typeVarint  = 0
	typeFixed64 = 1
	typeBytes   = 2
	typeFixed32 = 5
)

// Append appends the encoding of s to b.
func Append(b []byte, s Struct) []byte {
	for i, f := range s.Fields() {
		b = f.write(b, uint64(i+1))
	}
	return b
}

// Decode fills s from data, to which s may then refer.
func Decode(data []byte, s Struct) error {
	fields := s.Fields()
	uvarint := func() (uint64, bool) {
		n, size := binary.Uvarint(data)
		data = data[max(size, 0):]
		return n, size > 0
	}
	for len(data) > 0 {
		tag, ok := uvarint()
		number, v := tag>>3, value{kind: tag & 7}
		var length uint64
		switch {
		case !ok:
		case v.kind == typeVarint:
			v.integer, ok = uvarint()
		case v.kind == typeBytes:
			length, ok = uvarint()
		case v.kind == typeFixed64:
			length = 8
		case v.kind == typeFixed32:
			length = 4
		default:
			ok = false
		}
		if !ok || number == 0 || length > uint64(len(data)) {
			return ErrMalformed
		}
		v.bytes, data = slices.Clip(data[:length]), data[length:]
		if number <= uint64(len(fields)) && !fields[number-1].read(v) {
			return ErrMalformed
		}
	}
	return nil
}

func appendVarint(b []byte, number, n uint64) []byte {
	if n == 0 {
		return b
	}
	return binary.AppendUvarint(binary.AppendUvarint(b, number<<3|typeVarint), n)
}

func appendBytes[T ~[]byte | ~string](b []byte, number uint64, content T) []byte {
	b = binary.AppendUvarint(b, number<<3|typeBytes)
	return append(binary.AppendUvarint(b, uint64(len(content))), content...)
}

// appendStruct encodes s in place, and then puts its tag and length before it.
func appendStruct(b []byte, number uint64, s Struct, evenIfEmpty bool) []byte {
	start := len(b)
	if b = Append(b, s); len(b) == start && !evenIfEmpty {
		return b
	}
	var room [2 * binary.MaxVarintLen64]byte
	prefix := binary.AppendUvarint(binary.AppendUvarint(room[:0], number<<3|typeBytes), uint64(len(b)-start))
	b = append(b, prefix...)
	copy(b[start+len(prefix):], b[start:])
	copy(b[start:], prefix)
	return b
}
