package main

import (
	"encoding/binary"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// Messages are made and described by reflection, so a new type or field in Go is in the vectors
// at once. It fails the test until the reader has it too, or it is listed here.

func betweenNodes(m wire.Message) bool {
	switch m.(type) {
	case *wire.HandoverChunk, *wire.WebNodes, *wire.Ping, *wire.Zone, *wire.Demand, *wire.Follow, *wire.Holdings:
		return true
	}
	return false
}

// unread reports whether the reader skips a struct's i-th field.
func unread(t reflect.Type, i int) bool {
	name := t.Name() + "." + t.Field(i).Name
	return slices.Contains([]string{"Contact.At", "Announce.At", "Refusal.Nearer", "Witnesses.Nearer",
		"Fetch.PublicOnly", "Fetch.Exact", "Fetch.Referer"}, name)
}

// emptyMessages returns a new message of each type that the reader has.
func emptyMessages() (messages []wire.Message) {
	for kind := range 256 {
		if m, err := wire.Decode([]byte{byte(kind)}); err == nil && !betweenNodes(m) {
			messages = append(messages, m)
		}
	}
	return messages
}

// fill sets most of a value's fields. It leaves the unread ones alone, unless all is set.
func (r random) fill(v reflect.Value, all bool) {
	switch p := v.Addr().Interface().(type) {
	case **fmd.FMD:
		*p = r.fmd()
	case *policy.Header:
		*p = r.fmd().Header
	case *bool:
		*p = true
	default:
		r.fillKind(v, all)
	}
}

func (r random) fillKind(v reflect.Value, all bool) {
	switch kind := v.Kind(); {
	case v.CanInt():
		v.SetInt(r.number())
	case kind == reflect.Array:
		v.Set(reflect.ValueOf(r.digest()).Convert(v.Type()))
	case kind == reflect.Struct:
		for i := range v.NumField() {
			if (all || !unread(v.Type(), i)) && !r.oneIn(4) {
				r.fill(v.Field(i), all)
			}
		}
	case kind == reflect.String, v.Type().Elem().Kind() == reflect.Uint8:
		v.Set(reflect.ValueOf(r.bytes(pick(r, 0, 1, 3, 8, 32, 130))).Convert(v.Type()))
	default:
		for i := range r.IntN(4) {
			v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			r.fill(v.Index(i), all)
		}
	}
}

// describeMessage returns a message as the reader holds it.
func describeMessage(m wire.Message) object {
	v := reflect.ValueOf(m).Elem()
	fields := describeFields(v)
	fields["type"] = camelCase(v.Type().Name())
	return fields
}

func describeFields(v reflect.Value) object {
	fields := object{}
	for i := range v.NumField() {
		if unread(v.Type(), i) {
			continue
		}
		switch value := v.Field(i).Interface().(type) {
		case policy.Fetch:
			maps.Copy(fields, describeFields(v.Field(i)))
		case policy.Header:
			var headers []object
			for _, name := range slices.SortedFunc(maps.Keys(value), strings.Compare) {
				headers = append(headers, object{"name": name, "values": value[name]})
			}
			fields["headers"] = headers
		default:
			fields[camelCase(v.Type().Field(i).Name)] = describeValue(v.Field(i))
		}
	}
	return fields
}

func describeValue(v reflect.Value) any {
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		return describeFields(v)
	case kind == reflect.Array && v.IsZero():
		return "" // The digest is not sent.
	case kind == reflect.Slice && v.Type().Elem().Kind() == reflect.Struct:
		items := make([]object, v.Len())
		for i := range items {
			items[i] = describeFields(v.Index(i))
		}
		return items
	}
	return v.Interface()
}

// hasUnread reports whether the encoding of a struct has a field that the reader skips. If
// that field is malformed, only Go can tell.
func hasUnread(data []byte, t reflect.Type) bool {
	if t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return false
	}
	uvarint := func() uint64 {
		n, size := binary.Uvarint(data)
		if size <= 0 {
			size = len(data)
		}
		data = data[size:]
		return n
	}
	for len(data) > 0 {
		tag := uvarint()
		length := map[uint64]uint64{fixed64Type: 8, fixed32Type: 4}[tag&7]
		switch tag & 7 {
		case varintType:
			uvarint()
		case bytesType:
			length = uvarint()
		}
		length = min(length, uint64(len(data)))
		if i := tag>>3 - 1; i < uint64(t.NumField()) && (unread(t, int(i)) || hasUnread(data[:length], t.Field(int(i)).Type)) {
			return true
		}
		data = data[length:]
	}
	return false
}
