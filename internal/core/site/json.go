package site

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const maxDepth = 16

type kind string

// The kinds of JSON value, as an error names them.
const (
	kindObject kind = "an object"
	kindList   kind = "a list"
	kindString kind = "a string"
	kindNumber kind = "a number"
	kindBool   kind = "true or false"
	kindNull   kind = "null"
)

// A value is a JSON value that knows where it stands.
type value struct {
	kind  kind
	line  int
	path  string  // such as "routes[0].serves"
	name  string  // its name in the enclosing object
	text  string  // a string's content, or a literal's spelling
	items []value // a list's elements, or an object's members
}

// A scanner reads RFC 8259 JSON. It keeps the first mistake, and from then on
// sees only the end of the text.
type scanner struct {
	rest string
	line int
	err  *mistake
}

func parseJSON(text string) (value, *mistake) {
	s := scanner{rest: text, line: 1}
	v := s.value("", 0)
	s.skipSpace()
	if s.rest != "" {
		s.unexpected("", "the end of the file")
	}
	return v, s.err
}

func (s *scanner) value(path string, depth int) value {
	s.skipSpace()
	v := value{line: s.line, path: path}
	switch {
	case depth > maxDepth:
		s.fail(path, "is nested too deeply; remove the extra brackets")
	case s.accept("{"):
		v.kind = kindObject
		s.sequence(path, "}", func() { v.items = append(v.items, s.member(path, depth)) })
	case s.accept("["):
		v.kind = kindList
		s.sequence(path, "]", func() {
			v.items = append(v.items, s.value(path+"["+strconv.Itoa(len(v.items))+"]", depth+1))
		})
	case s.accept(`"`):
		v.kind, v.text = kindString, s.string(path)
	default:
		v.kind, v.text = s.literal(path)
	}
	return v
}

func (s *scanner) sequence(path, closer string, item func()) {
	if s.accept(closer) {
		return
	}
	for s.err == nil {
		item()
		end := s.line
		switch {
		case s.accept(closer):
			return
		case s.accept(","):
			end = s.line
			if s.accept(closer) {
				s.line = end
				s.fail(path, "has a comma after its last item; remove it")
			}
		case strings.IndexAny(s.rest, `"{[`) == 0:
			s.line = end
			s.fail(path, `needs a "," or "`+closer+`" after the value on this line; add it`)
		default:
			s.unexpected(path, `"," or "`+closer+`"`)
		}
	}
}

func (s *scanner) member(path string, depth int) value {
	if !s.accept(`"`) {
		s.unexpected(path, "a field name in double quotes")
	}
	name := s.string(path)
	line := s.line
	path = child(path, name)
	if !s.accept(":") {
		s.unexpected(path, `":"`)
	}
	v := s.value(path, depth+1)
	v.name, v.line = name, line
	return v
}

func child(path, name string) string {
	if quoted := strconv.Quote(name); quoted != `"`+name+`"` || name == "" {
		name = quoted
	}
	if path == "" {
		return name
	}
	return path + "." + name
}

// string reads on from an opening quote.
func (s *scanner) string(path string) string {
	var b []byte
	for s.rest != "" && s.rest[0] >= ' ' {
		c := s.rest[0]
		s.rest = s.rest[1:]
		switch c {
		case '"':
			return string(b)
		case '\\':
			b = utf8.AppendRune(b, s.escape(path))
		default:
			b = append(b, c)
		}
	}
	s.fail(path, `has a string that runs into a line end or a tab; close it with "`)
	return ""
}

// escape reads on from a backslash.
func (s *scanner) escape(path string) rune {
	if s.rest != "" {
		if i := strings.IndexByte(`"\/bfnrt`, s.rest[0]); i >= 0 {
			s.rest = s.rest[1:]
			return rune("\"\\/\b\f\n\r\t"[i])
		}
	}
	r, ok := codeUnit(s.rest, "u")
	if !ok {
		s.fail(path, `has a backslash that starts no escape; write it as \\`)
		return 0
	}
	s.rest = s.rest[len("u0000"):]
	if low, ok := codeUnit(s.rest, `\u`); ok && utf16.DecodeRune(r, low) != utf8.RuneError {
		s.rest = s.rest[len(`\u0000`):]
		return utf16.DecodeRune(r, low)
	}
	return r
}

func codeUnit(text, prefix string) (rune, bool) {
	text, ok := strings.CutPrefix(text, prefix)
	if !ok || len(text) < 4 {
		return 0, false
	}
	n, err := strconv.ParseUint(text[:4], 16, 16)
	return rune(n), err == nil
}

func (s *scanner) literal(path string) (k kind, word string) {
	word = s.word()
	switch {
	case word == "true" || word == "false":
		k = kindBool
	case word == "null":
		k = kindNull
	case isNumber(word):
		k = kindNumber
	default:
		s.unexpected(path, "a string in double quotes, a number, true or false")
		return kindNull, ""
	}
	s.rest = s.rest[len(word):]
	return k, word
}

func isNumber(s string) bool {
	digits := func(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
	s, exponent, hasExponent := strings.Cut(strings.ToLower(strings.TrimPrefix(s, "-")), "e")
	whole, fraction, hasFraction := strings.Cut(s, ".")
	if strings.HasPrefix(exponent, "+") || strings.HasPrefix(exponent, "-") {
		exponent = exponent[1:]
	}
	validWhole := digits(whole) && (whole == "0" || whole[0] != '0')
	validFraction := !hasFraction || digits(fraction)
	validExponent := !hasExponent || digits(exponent)
	return validWhole && validFraction && validExponent
}

// word returns the text up to the next delimiter.
func (s *scanner) word() string {
	if i := strings.IndexAny(s.rest, " \t\n,:[]{}\""); i >= 0 {
		return s.rest[:i]
	}
	return s.rest
}

func (s *scanner) skipSpace() {
	trimmed := strings.TrimLeft(s.rest, " \t\n")
	s.line += strings.Count(s.rest[:len(s.rest)-len(trimmed)], "\n")
	s.rest = trimmed
}

// accept consumes a token if it comes next, and reports whether it did.
func (s *scanner) accept(token string) (ok bool) {
	s.skipSpace()
	s.rest, ok = strings.CutPrefix(s.rest, token)
	return ok
}

func (s *scanner) unexpected(path, want string) {
	first, _ := utf8.DecodeRuneInString(s.rest)
	switch {
	case s.rest == "":
		s.fail(path, "the file ends too early; add "+want)
	case first == '/' || first == '#':
		s.fail(path, "JSON has no comments; remove this one")
	case strings.ContainsRune("'‘’“”„", first):
		s.fail(path, "found the quote "+string(first)+`; use plain double quotes (")`)
	default:
		found := s.rest[:max(1, min(len(s.word()), 40))]
		s.fail(path, "found "+strconv.Quote(found)+"; write "+want)
	}
}

func (s *scanner) fail(path, text string) {
	if s.err == nil {
		s.err = &mistake{line: s.line, field: path, text: text}
	}
	s.rest = ""
}
