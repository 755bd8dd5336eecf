package engine_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// TestImports builds this package and wasm/ for the browser, where each import is paid
// for by every visitor who publishes.
func TestImports(t *testing.T) {
	banned := map[string]string{
		"net/http":                    "the browser has fetch",
		"github.com/libp2p/":          "over 4 MB of WASM after brotli",
		"github.com/klauspost/":       "a platform compresses for itself",
		"compress/":                   "a platform compresses for itself",
		"encoding/json":               "the site package reads JSON itself",
		"google.golang.org/protobuf/": "the codec package is enough",
		"github.com/multiformats/":    "it links every hash function that it knows",
	}
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", "-export", ".", "../../../wasm") // -export compiles
	list.Env, list.Stderr = append(os.Environ(), "GOOS=js", "GOARCH=wasm"), t.Output()
	out, err := list.Output()
	imports := strings.Fields(string(out))
	if err != nil || !slices.Contains(imports, "github.com/crowdcache/crowdcache/fmd") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	for _, path := range imports {
		for prefix, why := range banned {
			if strings.HasPrefix(path, prefix) {
				t.Errorf("the engine imports %s: %s", path, why)
			}
		}
	}
}

// TestTrustIsDecidedInOneFile keeps the package comment's promise to whoever adds a trust mode.
func TestTrustIsDecidedInOneFile(t *testing.T) {
	decision := regexp.MustCompile(`\.(Members|TrustsMembers|HasKey|Guest)\b`)
	files, _ := filepath.Glob("*.go")
	for _, file := range files {
		if strings.HasSuffix(file, "_test.go") {
			continue
		}
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		if found := decision.Match(text); found != (file == "trust.go") {
			t.Errorf("%s reads a trust mode or a site key: %t", file, found)
		}
	}
}
