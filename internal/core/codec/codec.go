// Package codec encodes structs in the protobuf wire format, without the protobuf
// runtime (even protowire brings in fmt). A reader skips fields that it does not
// know, which is how messages and stored records grow between releases.
//
// The files in docs/proto describe every struct that is encoded this way. Each package
// that has such structs tests them against the protobuf runtime, with package prototest.
package codec

import (
	"encoding/binary"
	"errors"
	"slices"
)

// ErrMalformed reports bytes that are not an encoding of the struct.
var ErrMalformed = errors.New("malformed encoding")

// A Struct binds its fields to their numbers. Fields returns a slice that is indexed by
// field number, so the compiler refuses a number that is used twice:
//
//	return []codec.Field{
//		1: codec.Bytes(&m.Code),
//		2: codec.Structs(&m.Nearer),
//	}
//
// Numbers start at 1. One that has been released never changes its meaning.
type Struct interface{ Fields() []Field }

// A Field reads and writes one variable. Zero values are not written. Each kind of
// field is a single pointer, so making one allocates nothing.
type Field interface {
	write(b []byte, number uint64) []byte
	// read reports whether the value is valid for the field.
	read(value) bool
}

// A value is one field as it was received.
type value struct {
	wireType uint64
	integer  uint64
	bytes    []byte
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
	for number, field := range s.Fields() {
		if field != nil {
			b = field.write(b, uint64(number))
		}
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
		number := tag >> 3
		if !ok || number == 0 {
			return ErrMalformed
		}

		v := value{wireType: tag & 7}
		var length uint64
		switch v.wireType {
		case typeVarint:
			v.integer, ok = uvarint()
		case typeBytes:
			length, ok = uvarint()
		case typeFixed64:
			length = 8
		case typeFixed32:
			length = 4
		default:
			ok = false
		}
		if !ok || length > uint64(len(data)) {
			return ErrMalformed
		}
		v.bytes = slices.Clip(data[:length])
		data = data[length:]

		if number >= uint64(len(fields)) || fields[number] == nil {
			continue // It is from another release.
		}
		if !fields[number].read(v) {
			return ErrMalformed
		}
	}
	return nil
}

func appendVarint(b []byte, number, n uint64) []byte {
	if n == 0 {
		return b
	}
	b = binary.AppendUvarint(b, number<<3|typeVarint)
	return binary.AppendUvarint(b, n)
}

func appendBytes[T ~[]byte | ~string](b []byte, number uint64, content T) []byte {
	b = binary.AppendUvarint(b, number<<3|typeBytes)
	b = binary.AppendUvarint(b, uint64(len(content)))
	return append(b, content...)
}

// appendStruct encodes s in place, and then puts its tag and length before it.
func appendStruct(b []byte, number uint64, s Struct, evenIfEmpty bool) []byte {
	start := len(b)
	b = Append(b, s)
	length := len(b) - start
	if length == 0 && !evenIfEmpty {
		return b
	}
	var buffer [2 * binary.MaxVarintLen64]byte
	prefix := binary.AppendUvarint(buffer[:0], number<<3|typeBytes)
	prefix = binary.AppendUvarint(prefix, uint64(length))
	b = append(b, prefix...)
	copy(b[start+len(prefix):], b[start:])
	copy(b[start:], prefix)
	return b
}

// readStruct reports whether v is a valid encoding of s, which it fills.
func readStruct(v value, s Struct) bool {
	if v.wireType != typeBytes {
		return false
	}
	return Decode(v.bytes, s) == nil
}
