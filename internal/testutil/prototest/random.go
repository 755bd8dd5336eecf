package prototest

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// seeds is how many random values of each message are tried.
const seeds = 200

// checkRandomValues gives the Go struct and the protobuf message the same values, field by
// field by name. Each side must then write the same bytes, and read the other's.
func (m *message) checkRandomValues(t *testing.T) {
	for seed := range uint64(seeds) {
		g := generator{Rand: rand.New(rand.NewPCG(seed, 0)), t: t}
		goValue := reflect.New(m.goType)
		protoValue := g.message(m, goValue.Elem())

		fromCodec := codec.Append(nil, asStruct(goValue))
		fromRuntime, err := proto.MarshalOptions{Deterministic: true}.Marshal(protoValue)
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		m.checkRuntimeReads(t, fromCodec, protoValue)
		m.checkCodecReads(t, fromRuntime, goValue.Elem())
		if t.Failed() || !bytes.Equal(fromCodec, fromRuntime) {
			t.Fatalf("seed %d:\n  the codec wrote %x\nthe runtime wrote %x", seed, fromCodec, fromRuntime)
		}
	}
}

func (m *message) checkRuntimeReads(t *testing.T, data []byte, want *dynamicpb.Message) {
	got := dynamicpb.NewMessage(m.descriptor)
	if err := proto.Unmarshal(data, got); err != nil {
		t.Errorf("the runtime cannot read what the codec wrote: %v", err)
		return
	}
	if len(got.GetUnknown()) > 0 {
		t.Errorf("the codec wrote fields that the file does not have: %x", got.GetUnknown())
	}
	for _, f := range m.fields {
		if !got.Get(f.descriptor).Equal(want.Get(f.descriptor)) {
			t.Errorf("the runtime read another %s than the codec wrote", f.descriptor.FullName())
		}
	}
}

func (m *message) checkCodecReads(t *testing.T, data []byte, want reflect.Value) {
	got := reflect.New(m.goType)
	if err := codec.Decode(data, asStruct(got)); err != nil {
		t.Errorf("the codec cannot read what the runtime wrote: %v", err)
		return
	}
	for _, f := range m.fields {
		if !reflect.DeepEqual(f.in(got.Elem()).Interface(), f.in(want).Interface()) {
			t.Errorf("the codec read another %s than the runtime wrote", f.descriptor.FullName())
		}
	}
}

func asStruct(pointer reflect.Value) codec.Struct {
	s, _ := reflect.TypeAssert[codec.Struct](pointer) // The matcher takes no other type.
	return s
}

// A generator sets Go variables to random values, and returns the same values for the runtime.
type generator struct {
	*rand.Rand
	t *testing.T
}

func (g generator) message(m *message, target reflect.Value) *dynamicpb.Message {
	result := dynamicpb.NewMessage(m.descriptor)
	for _, f := range m.fields {
		variable := f.in(target)
		switch {
		case g.IntN(4) == 0: // The field stays absent.
		case f.descriptor.IsList() && variable.Kind() == reflect.Map:
			g.header(variable, result.Mutable(f.descriptor).List())
		case f.descriptor.IsList():
			g.list(f, variable, result.Mutable(f.descriptor).List())
		default:
			value := g.value(f, variable)
			// The codec leaves out an empty struct, which in Go is the same as none.
			if !variable.IsZero() {
				result.Set(f.descriptor, value)
			}
		}
	}
	return result
}

func (g generator) list(f field, target reflect.Value, list protoreflect.List) {
	if target.Kind() != reflect.Slice {
		g.t.Fatalf("%s is repeated, and in Go it is %v", f.descriptor.FullName(), target.Type())
	}
	for range g.IntN(4) {
		item := reflect.New(target.Type().Elem()).Elem()
		list.Append(g.value(f, item))
		target.Set(reflect.Append(target, item))
	}
}

func (g generator) header(target reflect.Value, list protoreflect.List) {
	names := []string{g.text(), g.text(), g.text()}
	slices.Sort(names)
	header := map[string][]string{}
	for _, name := range slices.Compact(names) {
		item := list.AppendMutable().Message()
		fields := item.Descriptor().Fields()
		item.Set(fields.ByName("name"), protoreflect.ValueOfString(name))
		var values []string
		for range g.IntN(3) {
			value := g.bytes(g.length())
			values = append(values, string(value))
			item.Mutable(fields.ByName("values")).List().Append(protoreflect.ValueOfBytes(value))
		}
		header[name] = values
	}
	target.Set(reflect.ValueOf(header))
}

// value makes a field that is not repeated, or one item of a field that is.
func (g generator) value(f field, target reflect.Value) protoreflect.Value {
	kind := f.descriptor.Kind()
	switch {
	case f.nested != nil:
		return protoreflect.ValueOfMessage(g.message(f.nested, target))
	case kind == protoreflect.BoolKind && target.Kind() == reflect.Bool:
		target.SetBool(true)
		return protoreflect.ValueOfBool(true)
	case kind == protoreflect.Int64Kind && target.CanInt():
		target.SetInt(g.Int64() >> g.IntN(64)) // so that varints of every length are likely
		return protoreflect.ValueOfInt64(target.Int())
	case kind == protoreflect.EnumKind && target.CanInt():
		values := f.descriptor.Enum().Values()
		number := values.Get(g.IntN(values.Len())).Number()
		target.SetInt(int64(number))
		return protoreflect.ValueOfEnum(number)
	case kind == protoreflect.StringKind && target.Kind() == reflect.String:
		target.SetString(g.text())
		return protoreflect.ValueOfString(target.String())
	case kind == protoreflect.BytesKind:
		if data, ok := g.bytesValue(target); ok {
			return protoreflect.ValueOfBytes(data)
		}
	}
	g.t.Fatalf("%s is %v, and in Go it is %v", f.descriptor.FullName(), kind, target.Type())
	return protoreflect.Value{}
}

// bytesValue reports false if the variable is of no type that is encoded as bytes.
func (g generator) bytesValue(target reflect.Value) (data []byte, ok bool) {
	switch goType := target.Type(); {
	case goType == reflect.TypeFor[*fmd.FMD]():
		f := g.fmd()
		target.Set(reflect.ValueOf(f))
		data, err := f.MarshalBinary()
		return data, err == nil
	case goType.Kind() == reflect.Array:
		data = g.bytes(goType.Len())
	default:
		data = g.bytes(g.length())
	}
	value := reflect.ValueOf(data)
	if !value.CanConvert(target.Type()) {
		return nil, false
	}
	target.Set(value.Convert(target.Type()))
	return data, true
}

func (g generator) fmd() *fmd.FMD {
	made := time.UnixMilli(g.Int64N(1 << 41))
	return &fmd.FMD{
		Key:     digest.Key(g.bytes(len(digest.Key{}))),
		Status:  200,
		Header:  map[string][]string{"etag": {g.text()}},
		Body:    chunk.Describe(g.bytes(g.length())),
		Made:    made,
		Expires: made.Add(time.Minute),
	}
}

// length is often zero, and sometimes needs a varint of two bytes.
func (g generator) length() int { return g.IntN(400) >> g.IntN(10) }

// bytes returns nil for a length of zero, as that is what an absent field decodes to.
func (g generator) bytes(length int) (data []byte) {
	for range length {
		data = append(data, byte(g.Uint32()))
	}
	return data
}

// text returns valid UTF-8, which the runtime demands of a string.
func (g generator) text() string {
	alphabet := []rune("abcXYZ019-/é語📰")
	text := make([]rune, g.length())
	for i := range text {
		text[i] = alphabet[g.IntN(len(alphabet))]
	}
	return string(text)
}
