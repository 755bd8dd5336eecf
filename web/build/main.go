// Command build makes the shim: the engine from wasm/, and the scripts from web/. It
// needs only Go, and is a module of its own to keep esbuild out of the product's.
//
// Run it from this folder. It writes what nodes serve, compressed, to
// internal/swarm/web/dist; the demo's page to internal/tools/demo/dist; and the npm package's
// module to web/dist.
package main

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/evanw/esbuild/pkg/api"
)

const root = "../.."

func main() {
	log.SetFlags(0)
	if err := build(); err != nil {
		log.Fatal(err)
	}
}

func build() error {
	wasm, err := compileEngine()
	if err != nil {
		return err
	}
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return err
	}
	b := bundler{
		wasmExec:  filepath.Join(strings.TrimSpace(string(goroot)), "lib", "wasm", "wasm_exec.js"),
		constants: shorterGlobals(),
		names:     map[string]any{},
	}
	b.define("FRONT", false)
	b.define("IN_PAGE", false)
	worker := b.bundle("src/engine/worker.ts", api.FormatIIFE)
	worker = append([]byte("/*! Includes wasm_exec.js, copyright The Go Authors, under Go's BSD licence. */\n"), worker...)

	// Each file has the digests of those that it loads.
	served := map[string][]byte{}
	engine := addVersioned(served, "engine.wasm", wasm)
	engine.Worker = string(worker)
	b.define("ENGINE", engine)
	b.define("ENGINE_SCRIPT", addVersioned(served, "engine.js", b.shim("src/engine/host.ts", api.FormatESModule)))
	served["crowdcache-sw.js"] = b.shim("src/sw.ts", api.FormatIIFE)
	b.define("IN_PAGE", true)
	b.define("STANDALONE", addVersioned(served, "standalone.js", b.shim("src/standalone.ts", api.FormatESModule)))
	b.define("IN_PAGE", false)
	b.define("PROMPT", addVersioned(served, "prompt.js", b.shim("src/prompt.ts", api.FormatESModule)))
	served["crowdcache.js"] = b.shim("src/loader.ts", api.FormatESModule)
	demo := map[string][]byte{
		"demo.js":    b.bundle("demo/demo.ts", api.FormatESModule),
		"widget.js":  b.bundle("demo/widget.ts", api.FormatIIFE),
		"surge.js":   b.bundle("demo/surge.ts", api.FormatESModule),
		"story.js":   b.bundle("demo/story.ts", api.FormatIIFE),
		"surge.html": b.read("demo/surge.html"),
		"story.html": b.read("demo/story.html"),
		"demo.css":   b.bundle("demo/demo.css", api.FormatDefault),
		"index.html": b.read("demo/index.html"),
	}

	// A node that stands in front of a site serves these in place of the two with the same names.
	b.define("FRONT", true)
	served["front/crowdcache.js"] = b.shim("src/loader.ts", api.FormatESModule)
	served["front/crowdcache-sw.js"] = b.shim("src/sw.ts", api.FormatIIFE)
	served["front/start.js"] = b.shim("src/front/start.ts", api.FormatESModule)

	// The package is upgraded apart from the nodes, and so takes whatever version they serve.
	b.define("FRONT", false)
	b.define("STANDALONE", file{Path: "standalone.js"})
	b.define("PROMPT", file{Path: "prompt.js"})
	module := map[string][]byte{"index.js": b.library("src/index.ts"), "workbox.js": b.library("src/workbox.ts")}
	if b.err != nil {
		return b.err
	}
	compressed, err := compressAll(served)
	if err != nil {
		return err
	}
	return errors.Join(
		replace("web/dist", module),
		replace("internal/tools/demo/dist", demo),
		replace("internal/swarm/web/dist", compressed),
	)
}

// compileEngine turns inlining off, which saves 7% after brotli, except where the
// hashing of every chunk depends on it.
func compileEngine() ([]byte, error) {
	out, err := os.MkdirTemp("", "crowdcache-wasm")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(out)
	out = filepath.Join(out, "engine.wasm")
	cmd := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w -buildid=",
		"-gcflags=all=-l", "-gcflags=crypto/internal/fips140/sha...=", "-o", out, "./wasm")
	cmd.Dir = root
	cmd.Env = append(os.Environ(), "GOOS=js", "GOARCH=wasm")
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return nil, fmt.Errorf("compiling the engine: %w", err)
	}
	module, err := os.ReadFile(out)
	if err != nil {
		return nil, err
	}
	return joinSegments(module)
}

// A file tells a script where on a node to find what it loads.
type file struct {
	Path      string `json:"path"`
	Integrity string `json:"integrity"`
	Worker    string `json:"worker,omitempty"` // the script that runs it
}

// addVersioned adds a file under a folder named after its content, so that it can be cached for ever.
func addVersioned(served map[string][]byte, name string, data []byte) file {
	path := fmt.Sprintf("v/%.5x/%s", sha256.Sum256(data), name)
	served[path] = data
	return file{Path: path, Integrity: integrity(data)}
}

func integrity(data []byte) string {
	sum := sha256.Sum256(data)
	return "sha256-" + base64.StdEncoding.EncodeToString(sum[:])
}

// replace leaves a folder with the given files and its README, and nothing older.
func replace(dir string, files map[string][]byte) (err error) {
	dir = filepath.Join(root, dir)
	old, _ := os.ReadDir(dir) // It may not be there yet.
	for _, entry := range old {
		if entry.Name() != "README" {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	for name, data := range files {
		path := filepath.Join(dir, name)
		err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
	}
	return err
}
