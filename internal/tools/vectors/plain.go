package main

import (
	"reflect"
	"strings"

	"github.com/crowdcache/crowdcache/fmd"
)

// plain returns a value in the form that is printed. An FMD is its encoding, and a struct's
// fields are named as in TypeScript.
func plain(value any) any {
	if f, ok := value.(*fmd.FMD); ok && f != nil {
		value = must(f.MarshalBinary())
	}
	v := reflect.ValueOf(value)
	switch v.Kind() {
	case reflect.String:
		return perByte([]byte(v.String()))
	case reflect.Pointer:
		if v.IsNil() {
			return nil
		}
		return plain(v.Elem().Interface())
	case reflect.Slice, reflect.Array:
		return plainList(v)
	case reflect.Map:
		out := object{}
		for key, item := range v.Seq2() {
			out[key.String()] = plain(item.Interface())
		}
		return out
	case reflect.Struct:
		out := object{}
		for field, item := range v.Fields() {
			out[camelCase(field.Name)] = plain(item.Interface())
		}
		return out
	}
	return value
}

func plainList(v reflect.Value) any {
	if v.Type().Elem().Kind() == reflect.Uint8 {
		data := make([]byte, v.Len())
		reflect.Copy(reflect.ValueOf(data), v)
		return perByte(data)
	}
	items := make([]any, v.Len())
	for i := range items {
		items[i] = plain(v.Index(i).Interface())
	}
	return items
}

// perByte returns a string with one character for each byte.
func perByte(data []byte) string {
	characters := make([]rune, len(data))
	for i, b := range data {
		characters[i] = rune(b)
	}
	return string(characters)
}

func camelCase(name string) string {
	name = strings.NewReplacer("ID", "Id", "FMD", "Fmd", "URL", "Url", "STUN", "Stun").Replace(name)
	return strings.ToLower(name[:1]) + name[1:]
}
