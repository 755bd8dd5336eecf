// Package internal has no code. Its tests hold the whole repository to its layout and style.
package internal

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"
)

type sourceFile struct {
	*ast.File
	path string // from the repository's root
	set  *token.FileSet
}

func (f sourceFile) position(n ast.Node) token.Position { return f.set.Position(n.Pos()) }

// sources parses every Go file in the repository, whatever its module and build tags.
func sources(t *testing.T) []sourceFile {
	t.Helper()
	root, set := os.DirFS(".."), token.NewFileSet()
	var files []sourceFile
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		if entry.IsDir() && (hidden || entry.Name() == "node_modules" || name == "dist") {
			return fs.SkipDir
		}
		if path.Ext(name) != ".go" {
			return nil
		}
		text, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(set, name, text, parser.SkipObjectResolution)
		files = append(files, sourceFile{File: file, path: name, set: set})
		return err
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("found %d files: %v", len(files), err)
	}
	return files
}
