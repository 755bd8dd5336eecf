// Package prototest checks a package's [codec.Struct] types against their .proto file in
// docs/proto. It compiles that file itself, and has the protobuf runtime read and write it.
//
// A Go name and a protobuf name match if they are equal but for case and underscores.
package prototest

import (
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// A Schema is the Go side of one .proto file.
type Schema struct {
	// File is the file's name in docs/proto.
	File string
	// Structs has a value of each struct that is encoded by itself. Those within them are found.
	Structs []codec.Struct
	// Enums has each enum's values by name, without the prefix that the file gives them.
	Enums map[string]map[string]int
	// NotEncoded names the Go fields that never leave memory.
	NotEncoded []string
}

// Check fails the test if a message, a field or an enum value is on one side only, or if the
// codec and the protobuf runtime disagree on a random message. It reads the source of the
// package under test, to notice a struct that the schema leaves out.
func Check(t *testing.T, schema Schema) {
	t.Helper()
	file := compile(t, schema.File)
	checkEnums(t, file.Enums(), schema.Enums)

	m := &matcher{t: t, notEncoded: schema.NotEncoded, messages: map[reflect.Type]*message{}}
	for _, s := range schema.Structs {
		goType := reflect.TypeOf(s).Elem()
		descriptor, ok := findByName(file.Messages(), goType.Name())
		if !ok {
			t.Fatalf("%s has no message for %v", schema.File, goType)
		}
		m.match(goType, descriptor)
	}
	checkAllAreMatched(t, file, m.messages)
	if t.Failed() {
		return
	}
	for _, msg := range m.messages {
		t.Run(string(msg.descriptor.Name()), msg.checkRandomValues)
	}
}

func compile(t *testing.T, name string) protoreflect.FileDescriptor {
	t.Helper()
	resolver := &protocompile.SourceResolver{ImportPaths: []string{filepath.Join(moduleRoot(t), "docs", "proto")}}
	compiler := protocompile.Compiler{Resolver: resolver}
	files, err := compiler.Compile(t.Context(), name)
	if err != nil {
		t.Fatal(err)
	}
	return files[0]
}

func moduleRoot(t *testing.T) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("no go.mod is above the test")
	return ""
}

func checkEnums(t *testing.T, enums protoreflect.EnumDescriptors, goEnums map[string]map[string]int) {
	t.Helper()
	if enums.Len() != len(goEnums) {
		t.Errorf("the file has %d enums, and the test lists %d", enums.Len(), len(goEnums))
	}
	for i := range enums.Len() {
		enum := enums.Get(i)
		inProto := map[string]int{}
		for j := range enum.Values().Len() {
			value := enum.Values().Get(j)
			name := strings.TrimPrefix(fold(value.Name()), fold(enum.Name()))
			if name != "unspecified" { // Protobuf demands a value 0, even where none is sent.
				inProto[name] = int(value.Number())
			}
		}
		inGo := map[string]int{}
		for name, number := range goEnums[string(enum.Name())] {
			inGo[fold(name)] = number
		}
		if !maps.Equal(inProto, inGo) {
			t.Errorf("%s differs:\nproto %v\n   Go %v", enum.FullName(), inProto, inGo)
		}
	}
}

// checkAllAreMatched looks on both sides for messages that have no counterpart.
func checkAllAreMatched(t *testing.T, file protoreflect.FileDescriptor, matched map[reflect.Type]*message) {
	t.Helper()
	seen := []string{fold(headerField)}
	for goType := range matched {
		seen = append(seen, fold(goType.Name()))
	}
	for i := range file.Messages().Len() {
		descriptor := file.Messages().Get(i)
		if !slices.Contains(seen, fold(descriptor.Name())) {
			t.Errorf("%s has no Go struct", descriptor.FullName())
		}
	}
	for _, name := range structsInSource(t) {
		if !slices.Contains(seen, fold(name)) {
			t.Errorf("the Go struct %s is missing from %s, or from the test's list", name, file.Path())
		}
	}
}

// structsInSource returns the types of the package under test that have a method Fields.
func structsInSource(t *testing.T) (names []string) {
	t.Helper()
	paths, _ := filepath.Glob("*.go") // The pattern is valid.
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		source, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for _, declaration := range source.Decls {
			method, ok := declaration.(*ast.FuncDecl)
			if !ok || method.Recv == nil || method.Name.Name != "Fields" {
				continue
			}
			for node := range ast.Preorder(method.Recv.List[0].Type) {
				if receiver, ok := node.(*ast.Ident); ok {
					names = append(names, receiver.Name)
				}
			}
		}
	}
	return names
}

// A descriptorList is one of protoreflect's lists, such as a file's messages or a message's fields.
type descriptorList[D protoreflect.Descriptor] interface {
	Len() int
	Get(i int) D
}

func findByName[D protoreflect.Descriptor](list descriptorList[D], goName string) (found D, ok bool) {
	for i := range list.Len() {
		if fold(list.Get(i).Name()) == fold(goName) {
			return list.Get(i), true
		}
	}
	return found, false
}

// fold returns what a Go name and its protobuf name have in common.
func fold[Name ~string](name Name) string {
	return strings.ToLower(strings.ReplaceAll(string(name), "_", ""))
}
