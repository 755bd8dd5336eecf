// Package codec encodes structs in the protobuf wire format, without the
// protobuf runtime (even protowire brings in fmt). A reader skips fields that it does not know, which is how
// messages and stored records grow between releases.
package codec

import (
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/crowdcache/crowdcache/fmd"
)

// ErrMalformed reports bytes that are not an encoding of the struct.
var ErrMalformed = errors.New("malformed encoding")

// maxItems bounds a repeated field, whose empty items take two bytes to send
// and far more to hold.
const maxItems = 1024

// A Struct binds its fields to their numbers. The field at index i of the list
// is number i+1, so a list is only ever appended to.
type Struct interface{ Fields() []Field }

// A Field reads and writes one variable. Zero values are not written.
type Field struct {
	write func(b []byte, number uint64) []byte
	// A field has one of these two.
	readInt   func(uint64) bool
	readBytes func([]byte) bool
}

// Append appends the encoding of s to b.
func Append(b []byte, s Struct) []byte {
	for i, f := range s.Fields() {
		b = f.write(b, uint64(i+1))
	}
	return b
}

// The protobuf wire types.
const (
	typeVarint  = 0
	typeFixed64 = 1
	typeBytes   = 2
	typeFixed32 = 5
)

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
		number, kind := tag>>3, tag&7
		var value, length uint64
		switch {
		case !ok:
		case kind == typeVarint:
			value, ok = uvarint()
		case kind == typeBytes:
			length, ok = uvarint()
		case kind == typeFixed64:
			length = 8
		case kind == typeFixed32:
			length = 4
		default:
			ok = false
		}
		if !ok || number == 0 || length > uint64(len(data)) {
			return ErrMalformed
		}
		content := slices.Clip(data[:length])
		data = data[length:]
		if number > uint64(len(fields)) {
			continue
		}
		switch f := fields[number-1]; {
		case kind == typeVarint && f.readInt != nil && f.readInt(value):
		case kind == typeBytes && f.readBytes != nil && f.readBytes(content):
		default:
			return ErrMalformed
		}
	}
	return nil
}

func appendBytes(b []byte, number uint64, value []byte) []byte {
	b = binary.AppendUvarint(b, number<<3|typeBytes)
	return append(binary.AppendUvarint(b, uint64(len(value))), value...)
}

func varint(get func() uint64, set func(uint64) bool) Field {
	return Field{readInt: set, write: func(b []byte, number uint64) []byte {
		if n := get(); n != 0 {
			b = binary.AppendUvarint(binary.AppendUvarint(b, number<<3|typeVarint), n)
		}
		return b
	}}
}

func delimited(get func() []byte, set func([]byte) bool) Field {
	return Field{readBytes: set, write: func(b []byte, number uint64) []byte {
		if value := get(); len(value) > 0 {
			b = appendBytes(b, number, value)
		}
		return b
	}}
}

func repeated[T any](list *[]T, encode func(*T) []byte, decode func([]byte, *T) bool) Field {
	return Field{
		write: func(b []byte, number uint64) []byte {
			for i := range *list {
				b = appendBytes(b, number, encode(&(*list)[i]))
			}
			return b
		},
		readBytes: func(data []byte) bool {
			*list = append(*list, *new(T))
			return len(*list) <= maxItems && decode(data, &(*list)[len(*list)-1])
		},
	}
}

// Int is a number that is never negative.
func Int[T ~int | ~int64](p *T) Field {
	return varint(func() uint64 { return uint64(max(*p, 0)) }, func(n uint64) bool {
		*p = T(n)
		return n <= math.MaxInt64 && *p >= 0 && uint64(*p) == n
	})
}

// Bool is a flag.
func Bool(p *bool) Field {
	return varint(func() uint64 {
		if *p {
			return 1
		}
		return 0
	}, func(n uint64) bool { *p = n != 0; return true })
}

// Bytes is a byte slice or a string.
func Bytes[T ~[]byte | ~string](p *T) Field {
	return delimited(func() []byte { return []byte(*p) }, func(b []byte) bool { *p = T(b); return true })
}

// Digest is exactly 32 bytes.
func Digest[T ~[32]byte](p *T) Field {
	return delimited(func() []byte {
		if *p == (T{}) {
			return nil
		}
		return (*p)[:]
	}, func(b []byte) bool { return readDigest(b, p) })
}

// Digests is a list of digests.
func Digests[T ~[32]byte](p *[]T) Field {
	return repeated(p, func(d *T) []byte { return (*d)[:] }, readDigest[T])
}

func readDigest[T ~[32]byte](b []byte, p *T) bool { return copy((*p)[:], b) == 32 && len(b) == 32 }

// Strings is a list of strings.
func Strings[T ~string](p *[]T) Field {
	return repeated(p, func(s *T) []byte { return []byte(*s) }, func(b []byte, s *T) bool { *s = T(b); return true })
}

// Nested is a struct within a struct.
func Nested(s Struct) Field {
	return delimited(func() []byte { return Append(nil, s) }, func(b []byte) bool { return Decode(b, s) == nil })
}

// Structs is a list of structs.
func Structs[T any, P interface {
	*T
	Struct
}](p *[]T) Field {
	return repeated(p, func(s *T) []byte { return Append(nil, P(s)) }, func(b []byte, s *T) bool { return Decode(b, P(s)) == nil })
}

// FMD is an FMD in its own encoding. One that has no encoding is left out.
func FMD(p **fmd.FMD) Field {
	return delimited(func() (b []byte) {
		if *p != nil {
			b, _ = (*p).MarshalBinary()
		}
		return b
	}, func(b []byte) bool {
		*p = new(fmd.FMD)
		return (*p).UnmarshalBinary(b) == nil
	})
}

// Header is a list of HTTP fields, each a name (1) and its values (2).
func Header[T ~map[string][]string](p *T) Field {
	return Field{
		write: func(b []byte, number uint64) []byte {
			for _, name := range slices.Sorted(maps.Keys(*p)) {
				b = appendBytes(b, number, Append(nil, &headerField{name, (*p)[name]}))
			}
			return b
		},
		readBytes: func(b []byte) bool {
			var f headerField
			err := Decode(b, &f)
			if *p == nil {
				*p = T{}
			}
			(*p)[f.name] = f.values
			return err == nil && len(*p) <= maxItems
		},
	}
}

type headerField struct {
	name   string
	values []string
}

func (f *headerField) Fields() []Field { return []Field{Bytes(&f.name), Strings(&f.values)} }
