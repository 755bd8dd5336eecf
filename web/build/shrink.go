package main

import (
	_ "embed"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/evanw/esbuild/pkg/api"
	"github.com/tdewolff/minify/v2"
	"github.com/tdewolff/minify/v2/js"
)

// Every first visit pays for the reader. Each of the three steps here saves half a kilobyte or
// more of it under gzip.

// privateNames are the properties that get short names, which differ between releases. So
// none may be the platform's, the API's, the site file's or the Go module's, or be stored,
// or pass between a page's script and anything that it loads or talks to.
//
//go:embed private.txt
var privateNames string

func privatePattern() string {
	return "^(" + strings.Join(strings.Fields(privateNames), "|") + ")$"
}

// shorterGlobals returns the platform's other names for what the source spells out.
func shorterGlobals() map[string]string {
	return map[string]string{"Number.POSITIVE_INFINITY": "Infinity", "Number.NaN": "NaN", "Number.parseInt": "parseInt"}
}

// shrink minifies what esbuild has minified.
func shrink(script []byte) ([]byte, error) {
	m := minify.New()
	m.Add("js", &js.Minifier{Version: 2022})
	return m.Bytes("js", script)
}

var numberDeclaration = regexp.MustCompile(`(?m)^(export )?const (\w+) = ([\d_e. *<+()]+);$`)

const numbersNamespace = "numbers"

// inlineNumbers has esbuild put each named number where it is used. It does so only for those
// of a file without imports, so each file's are moved to one of their own.
func inlineNumbers() api.Plugin {
	return api.Plugin{Name: numbersNamespace, Setup: func(build api.PluginBuild) {
		build.OnLoad(api.OnLoadOptions{Filter: `\.ts$`, Namespace: "file"}, loadWithoutNumbers)
		build.OnResolve(api.OnResolveOptions{Filter: "^numbers:$"}, resolveNumbers)
		build.OnLoad(api.OnLoadOptions{Filter: ".", Namespace: numbersNamespace}, loadNumbers)
	}}
}

// loadWithoutNumbers returns a file with an import in place of each named number.
func loadWithoutNumbers(file api.OnLoadArgs) (api.OnLoadResult, error) {
	source, err := os.ReadFile(file.Path)
	rest := numberDeclaration.ReplaceAllString(string(source), `import { $2 } from "numbers:"; $1{ $2 };`)
	return api.OnLoadResult{Contents: &rest, Loader: api.LoaderTS}, err
}

// resolveNumbers points that import back at the same file, for loadNumbers to read.
func resolveNumbers(wanted api.OnResolveArgs) (api.OnResolveResult, error) {
	return api.OnResolveResult{Path: wanted.Importer, Namespace: numbersNamespace}, nil
}

// loadNumbers returns only the named numbers of a file.
func loadNumbers(file api.OnLoadArgs) (api.OnLoadResult, error) {
	source, err := os.ReadFile(file.Path)
	var numbers strings.Builder
	for _, found := range numberDeclaration.FindAllSubmatch(source, -1) {
		fmt.Fprintf(&numbers, "export const %s = %s;\n", found[2], found[3])
	}
	return api.OnLoadResult{Contents: new(numbers.String()), Loader: api.LoaderTS}, err
}
