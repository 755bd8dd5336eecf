package page

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

// A candidate is one of the files that an image may be. Its density is its pixels for each CSS pixel.
type candidate struct {
	url     string
	density float64
}

// imageSource returns the one URL that a desktop browser loads for an img element (HTML, section 4.8.4.3).
func imageSource(img *html.Node) string {
	for n := range img.Parent.ChildNodes() {
		if n == img || img.Parent.Data != "picture" {
			break
		}
		suits := n.Data == "source" && showsType(Attribute(n, "type")) && matchesMedia(Attribute(n, "media"))
		source := setSource(Attribute(n, "srcset"), Attribute(n, "sizes"), "")
		if suits && source != "" {
			return source
		}
	}
	return setSource(Attribute(img, "srcset"), Attribute(img, "sizes"), Attribute(img, "src"))
}

// showsType reports whether current browsers show images of a type, which may be unstated.
func showsType(contentType string) bool {
	essence, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	format := strings.TrimPrefix(strings.TrimSpace(essence), "image/")
	return slices.Contains([]string{"", "avif", "webp", "apng", "png", "jpeg", "jpg", "gif", "svg+xml", "bmp", "x-icon"}, format)
}

// setSource returns the URL that is chosen from a srcset and the src beside it.
func setSource(srcset, sizes, src string) string {
	var candidates []candidate
	widthUnits := map[string]float64{"w": 1}
	slot := slotWidth(sizes)
	for srcset != "" {
		var link, descriptor string
		link, descriptor, srcset = cutCandidate(srcset)
		if width, ok := quantity(descriptor, widthUnits); ok {
			candidates = append(candidates, candidate{link, width / slot})
			src = "" // It does not count beside widths.
		} else if density, ok := quantity(cmp.Or(descriptor, "1x"), densityUnits); ok {
			candidates = append(candidates, candidate{link, density})
		}
	}
	return choose(append(candidates, candidate{src, 1}))
}

// cutCandidate takes the first from a srcset. Its URL may have commas, though not at its end.
func cutCandidate(srcset string) (link, descriptor, rest string) {
	link = strings.TrimLeft(srcset, whitespace+",")
	if end := strings.IndexAny(link, whitespace); end >= 0 {
		link, rest = link[:end], link[end:]
	}
	if strings.HasSuffix(link, ",") {
		return strings.TrimRight(link, ","), "", rest
	}
	descriptor, rest, _ = strings.Cut(rest, ",")
	return link, strings.TrimSpace(descriptor), rest
}

// choose returns the smallest candidate that is sharp on the screen, or else the largest. With none it returns "".
func choose(candidates []candidate) string {
	var best candidate
	for _, c := range candidates {
		isSharper := best.density < 1 && c.density > best.density
		isLeaner := c.density >= 1 && c.density < best.density
		if c.url != "" && (isSharper || isLeaner) {
			best = c
		}
	}
	return best.url
}
