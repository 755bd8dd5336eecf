package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"

	"github.com/evanw/esbuild/pkg/api"
)

// A bundler collects its errors, so that one run shows them all.
type bundler struct {
	wasmExec  string // the path of Go's loader
	constants map[string]string
	names     map[string]any // what each private name has been shortened to
	err       error
}

// define gives a constant to the bundles that follow.
func (b *bundler) define(name string, value any) {
	text, err := json.Marshal(value)
	b.err = errors.Join(b.err, err)
	b.constants[name] = string(text)
}

// shim returns one of the shim's scripts. They all shorten a private name alike.
func (b *bundler) shim(entry string, format api.Format) []byte { return b.minify(entry, format, true) }

// bundle returns any other script, or a style sheet.
func (b *bundler) bundle(entry string, format api.Format) []byte {
	return b.minify(entry, format, false)
}

func (b *bundler) minify(entry string, format api.Format, shortens bool) []byte {
	options := api.BuildOptions{Format: format, MinifyWhitespace: true, MinifyIdentifiers: true, MinifySyntax: true}
	options.Plugins = []api.Plugin{inlineNumbers(), importLoader()}
	if shortens {
		options.MangleProps = privatePattern()
		options.MangleCache = b.names
	}
	minified := b.build(entry, options)
	if filepath.Ext(entry) == ".css" {
		return minified
	}
	script, err := shrink(minified)
	b.err = errors.Join(b.err, err)
	return script
}

// importLoader has a script import the node's crowdcache.js, and not contain a copy of it.
func importLoader() api.Plugin {
	return api.Plugin{Name: "loader", Setup: func(build api.PluginBuild) {
		build.OnResolve(api.OnResolveOptions{Filter: `^\.\./loader\.ts$`}, func(api.OnResolveArgs) (api.OnResolveResult, error) {
			return api.OnResolveResult{Path: "./crowdcache.js", External: true}, nil
		})
	}}
}

// library returns a module for its users' own bundlers, with the comments that those act on.
func (b *bundler) library(entry string) []byte {
	return b.build(entry, api.BuildOptions{Format: api.FormatESModule})
}

func (b *bundler) build(entry string, options api.BuildOptions) []byte {
	options.AbsWorkingDir, _ = filepath.Abs("..") // Without one the build fails.
	options.EntryPoints = []string{entry}
	options.Bundle = true
	options.Target = api.ES2022
	options.LogLevel = api.LogLevelWarning
	options.Alias = map[string]string{"go-wasm-exec": b.wasmExec}
	options.Define = b.constants
	result := api.Build(options)
	if len(result.Errors) > 0 {
		b.err = errors.Join(b.err, fmt.Errorf("%s does not build", entry))
		return nil
	}
	maps.Copy(b.names, result.MangleCache)
	return result.OutputFiles[0].Contents
}

func (b *bundler) read(name string) []byte {
	data, err := os.ReadFile(filepath.Join(root, "web", name))
	b.err = errors.Join(b.err, err)
	return data
}
