// Package sitefile writes the site files that a site starts with.
package sitefile

import (
	"fmt"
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

// staticRoutes covers the files that are the same for everybody. A page or an API may
// differ for a visitor who is logged in without saying so, and is the owner's to add.
func staticRoutes(root string) string {
	var routes []string
	for _, extension := range site.AssetExtensions() {
		routes = append(routes, fmt.Sprintf(`    {"match": %q}`, root+"/*."+extension))
	}
	return strings.Join(routes, ",\n")
}

// Tag returns the file for a site that has the tag. root is its origin and any folder. Neither URL ends in a slash.
func Tag(root, publicKey, node string) []byte {
	_, name, _ := strings.Cut(root, "://")
	return fmt.Appendf(nil, tagTemplate, name, publicKey, node, staticRoutes(root))
}

// Worker returns that site's crowdcache-sw.js.
func Worker(node string) []byte {
	return fmt.Appendf(nil, "importScripts(%q);\n", node+"/crowdcache-sw.js")
}
