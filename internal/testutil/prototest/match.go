package prototest

import (
	"reflect"
	"slices"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// headerField is the one message that has no Go struct. A list of them is a map in Go.
const headerField = "HeaderField"

// A message is a Go struct and its description, whose fields have been paired by name.
type message struct {
	goType     reflect.Type
	descriptor protoreflect.MessageDescriptor
	fields     []field
}

type field struct {
	index      []int // in the Go struct, for [reflect.Value.FieldByIndex]
	descriptor protoreflect.FieldDescriptor
	nested     *message // if the field is a struct, or a list of them
}

// in returns the field's variable in a struct. It can be set even if it is unexported.
func (f field) in(s reflect.Value) reflect.Value {
	v := s.FieldByIndex(f.index)
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

// A matcher pairs Go structs with their descriptions, and reports what is left over.
type matcher struct {
	t          *testing.T
	notEncoded []string
	messages   map[reflect.Type]*message
}

func (m *matcher) match(goType reflect.Type, descriptor protoreflect.MessageDescriptor) *message {
	if fold(goType.Name()) != fold(descriptor.Name()) {
		m.t.Fatalf("Go has %v where the file has %s", goType, descriptor.FullName())
	}
	if known := m.messages[goType]; known != nil {
		return known
	}
	msg := &message{goType: goType, descriptor: descriptor}
	m.messages[goType] = msg

	for _, goField := range m.goFields(goType) {
		protoField, ok := findByName(descriptor.Fields(), goField.Name)
		if !ok {
			m.t.Errorf("%v.%s is not in %s", goType, goField.Name, descriptor.FullName())
			continue
		}
		f := field{index: goField.Index, descriptor: protoField}
		itemType := goField.Type
		if protoField.IsList() && itemType.Kind() == reflect.Slice {
			itemType = itemType.Elem()
		}
		if isStruct(itemType) && protoField.Message() != nil {
			f.nested = m.match(itemType, protoField.Message())
		}
		msg.fields = append(msg.fields, f)
	}

	for i := range descriptor.Fields().Len() {
		protoField := descriptor.Fields().Get(i)
		if !slices.ContainsFunc(msg.fields, func(f field) bool { return f.descriptor == protoField }) {
			m.t.Errorf("%s is not in %v", protoField.FullName(), goType)
		}
	}
	return msg
}

// goFields returns the fields that should be encoded. An inner struct that has no encoding of
// its own lends its fields to the outer one.
func (m *matcher) goFields(goType reflect.Type) (fields []reflect.StructField) {
	for f := range goType.Fields() {
		if slices.Contains(m.notEncoded, f.Name) {
			continue
		}
		if f.Type.Kind() != reflect.Struct || isStruct(f.Type) {
			fields = append(fields, f)
			continue
		}
		for _, inner := range m.goFields(f.Type) {
			inner.Index = slices.Concat(f.Index, inner.Index)
			fields = append(fields, inner)
		}
	}
	return fields
}

func isStruct(goType reflect.Type) bool {
	return reflect.PointerTo(goType).Implements(reflect.TypeFor[codec.Struct]())
}
