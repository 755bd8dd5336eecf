package page

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// The window of the desktop browser that chooses among images, in CSS pixels. Each is one pixel of the screen.
const windowWidth, windowHeight = 1920, 1080

var (
	lengthUnits  = map[string]float64{"px": 1, "em": 16, "rem": 16, "vw": windowWidth / 100.0, "vh": windowHeight / 100.0}
	densityUnits = map[string]float64{"x": 1, "dppx": 1, "dpi": 1.0 / 96}
	noUnits      = map[string]float64{"": 1}
)

// quantity reads a number that ends in one of some units.
func quantity(text string, units map[string]float64) (value float64, ok bool) {
	digits := strings.TrimRight(text, "abcdefghijklmnopqrstuvwxyz")
	scale, known := units[text[len(digits):]]
	value, err := strconv.ParseFloat(digits, 64)
	return value * scale, err == nil && (known || value == 0)
}

// matchesMedia reports whether a list of media queries holds for that browser.
func matchesMedia(list string) bool {
	queries := split(tokenize(list), markToken, ",")
	return len(queries) == 0 || slices.ContainsFunc(queries, holds)
}

// holds reports whether a media query does. One that is not understood does not.
func holds(query []token) bool {
	const maxTokens = 200 // This bounds the recursion.
	if len(query) == 0 || len(query) > maxTokens {
		return false
	}
	first := query[0]
	switch {
	case first.is(wordToken, "not"):
		return !holds(query[1:])
	case first.is(wordToken, "only"):
		return holds(query[1:])
	}
	if parts := split(query, wordToken, "or"); len(parts) > 1 {
		return slices.ContainsFunc(parts, holds)
	}
	if parts := split(query, wordToken, "and"); len(parts) > 1 {
		return !slices.ContainsFunc(parts, func(part []token) bool { return !holds(part) })
	}
	if first.kind != functionToken {
		return first.text == "all" || first.text == "screen"
	}
	inner := inside(query)
	if slices.ContainsFunc(inner, func(t token) bool { return t.kind == functionToken }) {
		return holds(inner)
	}
	return hasFeature(joined(inner))
}

func joined(tokens []token) string {
	var text strings.Builder
	for _, t := range tokens {
		text.WriteString(t.text)
	}
	return text.String()
}

// hasFeature takes a test with no spaces, such as "min-width:40em" or "400px<=width<800px".
func hasFeature(test string) bool {
	name, value, isPlain := strings.Cut(strings.TrimPrefix(test, "-webkit-"), ":")
	if !isPlain {
		return inRange(test)
	}
	if feature, ok := strings.CutPrefix(name, "min-"); ok {
		return inRange(feature + ">=" + value)
	}
	if feature, ok := strings.CutPrefix(name, "max-"); ok {
		return inRange(feature + "<=" + value)
	}
	desktop := []string{
		"orientation:landscape", "hover:hover", "any-hover:hover", "pointer:fine", "any-pointer:fine",
		"prefers-color-scheme:light", "prefers-reduced-motion:no-preference",
	}
	return slices.Contains(desktop, test) || inRange(name+"="+value)
}

// inRange reports whether each comparison in a chain holds.
func inRange(chain string) bool {
	terms := strings.FieldsFunc(chain, func(r rune) bool { return strings.ContainsRune("<=>", r) })
	for i := 1; i < len(terms); i++ {
		chain = strings.TrimPrefix(chain, terms[i-1])
		operator, _, _ := strings.Cut(chain, terms[i])
		chain = chain[len(operator):]
		left, leftKnown := measure(terms[i-1])
		right, rightKnown := measure(terms[i])
		relation := []string{"<", "=", ">"}[cmp.Compare(left, right)+1]
		if !leftKnown || !rightKnown || !strings.Contains(operator, relation) {
			return false
		}
	}
	return len(terms) > 1
}

// measure returns the value of a media feature, or of what it is compared with.
func measure(term string) (value float64, ok bool) {
	switch strings.TrimPrefix(term, "device-") {
	case "width":
		return windowWidth, true
	case "height":
		return windowHeight, true
	case "resolution", "pixel-ratio":
		return 1, true
	}
	for _, units := range []map[string]float64{lengthUnits, densityUnits, noUnits} {
		if value, ok := quantity(term, units); ok {
			return value, true
		}
	}
	return 0, false
}

// slotWidth returns the width that a sizes attribute gives an image. A computed one is taken for the window's.
func slotWidth(sizes string) float64 {
	for _, size := range split(tokenize(sizes), markToken, ",") {
		last := len(size) - 1
		for size[last].depth > 0 && last > 0 {
			last--
		}
		condition, length := size[:last], size[last]
		if len(condition) > 0 && !holds(condition) {
			continue
		}
		if length.kind == functionToken {
			break
		}
		if width, ok := quantity(length.text, lengthUnits); ok {
			return width
		}
	}
	return windowWidth
}
