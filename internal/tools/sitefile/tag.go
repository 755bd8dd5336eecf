// Package sitefile writes the site files that a site starts with.
package sitefile

import (
	"fmt"
	"strings"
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
func staticRoutes(origin string) string {
	var routes []string
	for extension := range strings.FieldsSeq("js mjs css wasm png jpg jpeg gif webp avif svg woff2 mp3 mp4 webm") {
		routes = append(routes, fmt.Sprintf(`    {"match": %q}`, origin+"/*."+extension))
	}
	return strings.Join(routes, ",\n")
}

// Tag returns the file for a site that has the tag. Neither URL ends in a slash.
func Tag(origin, publicKey, node string) []byte {
	_, name, _ := strings.Cut(origin, "://")
	return fmt.Appendf(nil, tagTemplate, name, publicKey, node, staticRoutes(origin))
}

// Worker returns that site's crowdcache-sw.js.
func Worker(node string) []byte {
	return fmt.Appendf(nil, "importScripts(%q);\n", node+"/crowdcache-sw.js")
}
