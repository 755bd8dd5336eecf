package codec

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/fmd"
)

// MaxItems bounds a repeated field, whose empty items take two bytes to send
// and far more to hold.
const MaxItems = 1024

// Int is a number that is never negative.
func Int[T ~int | ~int64](p *T) Field { return integer[T]{p} }

type integer[T ~int | ~int64] struct{ p *T }

func (f integer[T]) write(b []byte, number uint64) []byte {
	return appendVarint(b, number, uint64(max(*f.p, 0)))
}

func (f integer[T]) read(v value) bool {
	*f.p = T(v.integer)
	fits := v.integer <= math.MaxInt64 && *f.p >= 0 && uint64(*f.p) == v.integer
	return v.wireType == typeVarint && fits
}

// Bool is a flag.
func Bool(p *bool) Field { return flag{p} }

type flag struct{ p *bool }

func (f flag) write(b []byte, number uint64) []byte {
	if !*f.p {
		return b
	}
	return appendVarint(b, number, 1)
}

func (f flag) read(v value) bool {
	*f.p = v.integer != 0
	return v.wireType == typeVarint
}

// Bytes is a byte slice or a string.
func Bytes[T ~[]byte | ~string](p *T) Field { return text[T]{p} }

type text[T ~[]byte | ~string] struct{ p *T }

func (f text[T]) write(b []byte, number uint64) []byte {
	if len(*f.p) == 0 {
		return b
	}
	return appendBytes(b, number, *f.p)
}

func (f text[T]) read(v value) bool {
	*f.p = T(v.bytes)
	return v.wireType == typeBytes
}

// Strings is a list of strings.
func Strings[T ~string](p *[]T) Field { return texts[T]{p} }

type texts[T ~string] struct{ p *[]T }

func (f texts[T]) write(b []byte, number uint64) []byte {
	for _, s := range *f.p {
		b = appendBytes(b, number, s)
	}
	return b
}

func (f texts[T]) read(v value) bool {
	*f.p = append(*f.p, T(v.bytes))
	return v.wireType == typeBytes && len(*f.p) <= MaxItems
}

// Digest is exactly 32 bytes.
func Digest[T ~[32]byte](p *T) Field { return digest[T]{p} }

type digest[T ~[32]byte] struct{ p *T }

func (f digest[T]) write(b []byte, number uint64) []byte {
	if *f.p == (T{}) {
		return b
	}
	return appendBytes(b, number, (*f.p)[:])
}

func (f digest[T]) read(v value) bool {
	copy((*f.p)[:], v.bytes)
	return len(v.bytes) == 32
}

// Digests is a list of digests.
func Digests[T ~[32]byte](p *[]T) Field { return digests[T]{p} }

type digests[T ~[32]byte] struct{ p *[]T }

func (f digests[T]) write(b []byte, number uint64) []byte {
	for i := range *f.p {
		b = appendBytes(b, number, (*f.p)[i][:])
	}
	return b
}

func (f digests[T]) read(v value) bool {
	*f.p = append(*f.p, T{})
	if len(*f.p) > MaxItems {
		return false
	}
	last := &(*f.p)[len(*f.p)-1]
	return digest[T]{last}.read(v)
}

// Nested is a struct within a struct.
func Nested[P Struct](p P) Field { return nested[P]{p} }

// nested holds the pointer itself, as one that held an interface would be allocated.
type nested[P Struct] struct{ p P }

func (f nested[P]) write(b []byte, number uint64) []byte {
	return appendStruct(b, number, f.p, false)
}

func (f nested[P]) read(v value) bool { return readStruct(v, f.p) }

type pointerTo[T any] interface {
	*T
	Struct
}

// Structs is a list of structs.
func Structs[T any, P pointerTo[T]](p *[]T) Field { return structs[T, P]{p} }

type structs[T any, P pointerTo[T]] struct{ p *[]T }

func (f structs[T, P]) write(b []byte, number uint64) []byte {
	for i := range *f.p {
		b = appendStruct(b, number, P(&(*f.p)[i]), true)
	}
	return b
}

func (f structs[T, P]) read(v value) bool {
	*f.p = append(*f.p, *new(T))
	if len(*f.p) > MaxItems {
		return false
	}
	last := &(*f.p)[len(*f.p)-1]
	return readStruct(v, P(last))
}

// FMD is an FMD in its own encoding. One that has no encoding is left out.
func FMD(p **fmd.FMD) Field { return metadata{p} }

type metadata struct{ p **fmd.FMD }

func (f metadata) write(b []byte, number uint64) []byte {
	var encoded []byte
	if *f.p != nil {
		encoded, _ = (*f.p).MarshalBinary()
	}
	return text[[]byte]{&encoded}.write(b, number)
}

func (f metadata) read(v value) bool {
	*f.p = new(fmd.FMD)
	if v.wireType != typeBytes {
		return false
	}
	return (*f.p).UnmarshalBinary(v.bytes) == nil
}

// Header is a list of HTTP fields in the order of their names, each a name and its values.
func Header[T ~map[string][]string](p *T) Field { return header[T]{p} }

type header[T ~map[string][]string] struct{ p *T }

func (f header[T]) write(b []byte, number uint64) []byte {
	for _, name := range slices.SortedStableFunc(maps.Keys(*f.p), strings.Compare) {
		b = appendStruct(b, number, &headerField{name: name, values: (*f.p)[name]}, true)
	}
	return b
}

func (f header[T]) read(v value) bool {
	var field headerField
	ok := readStruct(v, &field)
	if *f.p == nil {
		*f.p = T{}
	}
	(*f.p)[field.name] = field.values
	return ok && len(*f.p) <= MaxItems
}

type headerField struct {
	name   string
	values []string
}

func (f *headerField) Fields() []Field {
	return []Field{
		1: Bytes(&f.name),
		2: Strings(&f.values),
	}
}
