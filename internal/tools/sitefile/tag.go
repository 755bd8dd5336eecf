// Package sitefile writes the site files that a site starts with.
package sitefile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/site"
)

const tagTemplate = `{
  "site": %q,
  "keys": [%q],
  "nodes": [%q],
  "consent": "ask",
  "waitMs": 3000,
  "routes": [
%s
  ]
}
`

// A Route is one that a tool proposes.
type Route struct {
	Match   string   `json:"match"`
	Headers []string `json:"headers,omitempty"`
	Images  bool     `json:"images,omitempty"`
}

// Lines returns routes as they stand in a site file.
func Lines(routes []Route) string {
	var lines []string
	for _, route := range routes {
		line := fmt.Sprintf(`    {"match": %q`, route.Match)
		if len(route.Headers) > 0 {
			line += `, "headers": [` + quoteEach(strings.Join(route.Headers, " ")) + "]"
		}
		if route.Images {
			line += `, "images": true`
		}
		lines = append(lines, line+"}")
	}
	return strings.Join(lines, ",\n")
}

// Tag returns the file for a site that has the tag. root is its origin and any folder. Neither URL ends in a slash.
//
// Besides the given routes it covers the files that are the same for everybody. A page or an API may
// differ for a visitor who is logged in without saying so, and is the owner's to add.
func Tag(root, publicKey, node string, routes []Route) []byte {
	routes = slices.Clone(routes)
	for _, extension := range site.AssetExtensions() {
		match := root + "/*." + extension
		isGiven := slices.ContainsFunc(routes, func(given Route) bool { return given.Match == match })
		if !isGiven && !slices.Contains(site.ImageExtensions(), extension) {
			routes = append(routes, Route{Match: match})
		}
	}
	routes = append(routes, Route{Match: root + "/*", Images: true})
	_, name, _ := strings.Cut(root, "://")
	return fmt.Appendf(nil, tagTemplate, name, publicKey, node, Lines(routes))
}

// Worker returns that site's crowdcache-sw.js.
func Worker(node string) []byte {
	return fmt.Appendf(nil, "importScripts(%q);\n", node+"/crowdcache-sw.js")
}
