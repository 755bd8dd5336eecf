package page

import (
	"net/url"
	"path"
	"slices"
	"strings"
)

// StyleLinks returns the links of a style sheet or a style attribute. Of a font or an image-set, it has the one file that is loaded.
func StyleLinks(css string, base *url.URL) []Link {
	var links []Link
	var inFontFace bool
	var font string
	s := scanner{rest: strings.TrimPrefix(css, "\ufeff")}
	for s.rest != "" {
		tokens, end := s.statement()
		switch {
		case len(tokens) < 1:
		case end == "{":
			inFontFace = tokens[0].is(wordToken, "@font-face")
		case len(tokens) < 2:
		case tokens[0].is(wordToken, "@import"):
			links = append(links, Link{URL: reference(tokens[1]), Kind: Style})
		case !tokens[1].is(markToken, ":"):
		case !inFontFace:
			links = append(links, valueLinks(tokens[2:])...)
		case tokens[0].is(wordToken, "src"):
			font = fontSource(tokens[2:])
		}
		if inFontFace && (end == "}" || s.rest == "") {
			links = append(links, Link{URL: font, CORS: true})
			inFontFace, font = false, ""
		}
	}
	return resolve(base, links)
}

// reference returns the URL that a token names, or "".
func reference(t token) string {
	if t.kind != urlToken && t.kind != stringToken {
		return ""
	}
	return t.text
}

// valueLinks returns the images of a declaration's value.
func valueLinks(value []token) (links []Link) {
	for len(value) > 0 {
		t, used := value[0], 1
		switch {
		case t.kind == urlToken:
			links = append(links, Link{URL: t.text, Kind: Image})
		case t.is(functionToken, "image-set"), t.is(functionToken, "-webkit-image-set"):
			options := inside(value)
			links = append(links, Link{URL: imageSetSource(options), Kind: Image})
			used += len(options)
		}
		value = value[used:]
	}
	return links
}

func imageSetSource(options []token) string {
	var candidates []candidate
	for _, option := range split(options, markToken, ",") {
		c := candidate{url: reference(option[0]), density: 1}
		for _, t := range option[1:] {
			if density, ok := quantity(t.text, densityUnits); ok {
				c.density = density
			}
		}
		if showsType(argument(option, "type")) {
			candidates = append(candidates, c)
		}
	}
	return choose(candidates)
}

// fontSource returns the first URL in a font's src that is of a format that browsers still read, or "".
func fontSource(src []token) string {
	modern := []string{"woff2", "woff", "truetype", "opentype", "collection"}
	for _, source := range split(src, markToken, ",") {
		format := strings.TrimSuffix(argument(source, "format"), "-variations")
		isModern := slices.Contains(modern, format) || format == "" && !hasOldExtension(source[0].text)
		if source[0].kind == urlToken && isModern {
			return source[0].text
		}
	}
	return ""
}

func hasOldExtension(font string) bool {
	u, err := url.Parse(strings.ToLower(strings.TrimSpace(font)))
	return err == nil && slices.Contains([]string{".eot", ".svg", ".svgz"}, path.Ext(u.Path))
}
