// Package page finds what a web page loads, from its markup or from a recording.
package page

import (
	"bytes"
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/crowdcache/crowdcache/internal/gateway/inject"
)

// A Link is a URL that a page has a browser load.
type Link struct {
	URL string
	// CORS is set if the markup asks for it in that mode.
	CORS bool
	// Media is set for video and audio, which a browser reads in ranges, and perhaps only when they play.
	Media bool
}

// Attribute returns an element's attribute, or "".
func Attribute(n *html.Node, name string) string {
	return inject.Attribute(html.Token{Attr: n.Attr}, name)
}

func has(n *html.Node, name string) bool {
	return slices.ContainsFunc(n.Attr, func(a html.Attribute) bool { return a.Key == name })
}

// Elements returns the elements of some markup, in order, and what their links are relative to.
func Elements(markup []byte, page *url.URL) (elements []*html.Node, base *url.URL) {
	root, _ := html.Parse(bytes.NewReader(markup)) // Memory does not fail.
	if root == nil {
		return nil, page
	}
	for n := range root.Descendants() {
		if n.Type != html.ElementNode {
			continue
		}
		elements = append(elements, n)
		if n.Data == "base" {
			stated, _ := page.Parse(Attribute(n, "href")) // Nonsense means none.
			base = cmp.Or(base, stated)
		}
	}
	return elements, cmp.Or(base, page)
}

// MarkupLinks returns the links of a page.
func MarkupLinks(markup []byte, page *url.URL) (links []Link) {
	elements, base := Elements(markup, page)
	for _, n := range elements {
		links = append(links, StyleLinks(Attribute(n, "style"), base)...)
		if n.Data == "style" && n.FirstChild != nil {
			links = append(links, StyleLinks(n.FirstChild.Data, base)...)
		}
		links = append(links, resolve(base, elementLinks(n))...)
	}
	return links
}

// elementLinks returns an element's links as they are written. Some may be empty.
func elementLinks(n *html.Node) []Link {
	source, cors := Attribute(n, "src"), has(n, "crossorigin")
	switch n.Data {
	case "script":
		return []Link{{URL: source, CORS: cors || Attribute(n, "type") == "module"}}
	case "video", "audio":
		return []Link{{URL: Attribute(n, "poster")}, {URL: source, CORS: cors, Media: true}}
	case "source":
		return []Link{{URL: source, CORS: has(n.Parent, "crossorigin"), Media: true}}
	case "img":
		candidate, _, _ := strings.Cut(strings.TrimSpace(Attribute(n, "srcset")), " ")
		return []Link{{URL: cmp.Or(source, strings.TrimSuffix(candidate, ",")), CORS: cors}}
	case "link":
		relation := strings.ToLower(Attribute(n, "rel"))
		if strings.Contains(relation, "stylesheet") || strings.Contains(relation, "preload") {
			return []Link{{URL: Attribute(n, "href"), CORS: cors || relation == "modulepreload"}}
		}
	}
	return nil
}

// StyleLinks returns the first URL of each declaration or import. Any others are usually the same font in older formats.
func StyleLinks(css string, base *url.URL) (links []Link) {
	if !strings.Contains(css, "url(") && !strings.Contains(css, "@import") {
		return nil
	}
	isFont := regexp.MustCompile(`format\(|\.(woff2?|ttf|otf)\b`)
	for _, found := range regexp.MustCompile(`(?:url\(\s*["']?|@import\s*["'])([^"')]+)[^;}]*`).FindAllStringSubmatch(css, -1) {
		links = append(links, Link{URL: found[1], CORS: isFont.MatchString(found[0])})
	}
	return resolve(base, links)
}

func resolve(base *url.URL, written []Link) (links []Link) {
	for _, link := range written {
		reference := strings.TrimSpace(link.URL)
		if absolute, err := base.Parse(reference); err == nil && reference != "" {
			link.URL = absolute.String()
			links = append(links, link)
		}
	}
	return links
}
