package internal

import (
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/crowdcache/crowdcache"

// formats are the public packages that everything may use.
var formats = []string{"fmd", "chunk", "digest"}

// mayImport has, for each group of packages, the other groups that its source may import
// besides the formats. Tests may import anything. docs/architecture.md draws this.
var mayImport = map[string][]string{
	"cmd":      {".", "tools", "admin", "disk", "gateway", "swarm", "core"},
	"examples": {".", "sqlcache"},
	"bench":    {"."},
	"test":     {},
	"web":      {},
	"wasm":     {"core"},
	"testutil": {"swarm", "core"},
	"tools":    {".", "admin", "strong", "gateway", "node", "placement", "swarm", "core"},

	".":        {"admin", "disk", "strong", "gateway", "node", "placement", "swarm", "core"},
	"sqlcache": {".", "strong", "core"},

	"admin":   {"gateway", "swarm", "core"},
	"disk":    {"swarm", "core"},
	"strong":  {"gateway", "swarm", "core"},
	"node":    {"placement", "swarm", "core"},
	"gateway": {"swarm", "core"},

	// The request's way is gateway, core and swarm. None of them may know of placement or strong reads.
	"placement": {"swarm", "core"},
	"swarm":     {"core"},
	"core":      {},

	"fmd":    {},
	"chunk":  {},
	"digest": {},
}

// groupOf returns a folder's first element, or its second within internal.
func groupOf(dir string) string {
	group, _, _ := strings.Cut(strings.TrimPrefix(dir, "internal/"), "/")
	return group
}

func TestImportsPointDown(t *testing.T) {
	for _, file := range sources(t) {
		if strings.HasSuffix(file.path, "_test.go") {
			continue
		}
		group := groupOf(path.Dir(file.path))
		allowed, known := mayImport[group]
		if !known {
			t.Errorf("%s is in no group; move it, or add %q to mayImport", file.path, group)
			continue
		}
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			dir, own := strings.CutPrefix(imported, module)
			if !own {
				continue
			}
			to := groupOf(path.Join(".", dir))
			if to != group && !slices.Contains(formats, to) && !slices.Contains(allowed, to) {
				t.Errorf("%s: the group %q may not import %q", file.position(spec), group, to)
			}
		}
	}
}

// The compiler finds a cycle of packages, but not one of groups.
func TestTheGroupsHaveNoCycle(t *testing.T) {
	var visit func(trail []string)
	visit = func(trail []string) {
		for _, next := range mayImport[trail[len(trail)-1]] {
			if slices.Contains(trail, next) {
				t.Fatalf("%s may import %s", strings.Join(trail, " may import "), next)
			}
			visit(append(slices.Clip(trail), next))
		}
	}
	for group := range mayImport {
		visit([]string{group})
	}
}
