// Package page finds what a web page loads, from its markup or from a recording.
package page

import (
	"bytes"
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/crowdcache/crowdcache/internal/gateway/inject"
)

// A Kind is what a browser takes a link for, which decides the Accept that it sends.
type Kind int

// For Other it accepts anything.
const (
	Other Kind = iota
	Document
	Style
	Image
)

// A Link is a URL that a page has a browser load.
type Link struct {
	URL  string
	Kind Kind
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
		return []Link{{URL: Attribute(n, "poster"), Kind: Image}, {URL: source, CORS: cors, Media: true}}
	case "source":
		if n.Parent.Data != "picture" {
			return []Link{{URL: source, CORS: has(n.Parent, "crossorigin"), Media: true}}
		}
	case "img":
		return []Link{{URL: imageSource(n), Kind: Image, CORS: cors}}
	case "link":
		return relatedLinks(n)
	}
	return nil
}

// relatedLinks is elementLinks for a link element.
func relatedLinks(n *html.Node) []Link {
	relation, as := strings.ToLower(Attribute(n, "rel")), strings.ToLower(Attribute(n, "as"))
	link := Link{URL: Attribute(n, "href"), CORS: has(n, "crossorigin") || relation == "modulepreload"}
	switch {
	case strings.Contains(relation, "stylesheet"):
		link.Kind = Style
	case !strings.Contains(relation, "preload"):
		return nil
	case as == "style":
		link.Kind = Style
	case as == "image":
		if !showsType(Attribute(n, "type")) || !matchesMedia(Attribute(n, "media")) {
			return nil
		}
		link.Kind = Image
		link.URL = setSource(Attribute(n, "imagesrcset"), Attribute(n, "imagesizes"), link.URL)
	}
	return []Link{link}
}

// encode escapes what a browser does. Given one such byte in a path, net/url would escape others too, such as parentheses.
func encode(link string) string {
	var encoded strings.Builder
	for _, c := range []byte(link) {
		switch {
		case c == '\t', c == '\n', c == '\r':
		case c <= ' ', c > '~', c == '"', c == '<', c == '>':
			fmt.Fprintf(&encoded, "%%%02X", c)
		default:
			encoded.WriteByte(c)
		}
	}
	return encoded.String()
}

func resolve(base *url.URL, written []Link) (links []Link) {
	for _, link := range written {
		text := strings.TrimSpace(link.URL)
		isInPlace := text == "" || strings.HasPrefix(text, "#")
		if absolute, err := base.Parse(encode(text)); err == nil && !isInPlace {
			link.URL = absolute.String()
			links = append(links, link)
		}
	}
	return links
}
