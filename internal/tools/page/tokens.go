package page

import (
	"strconv"
	"strings"
)

type tokenKind int

const (
	wordToken tokenKind = iota
	stringToken
	urlToken
	// A functionToken is a name, which may be empty, and its opening parenthesis.
	functionToken
	markToken
)

// A token is a piece of CSS (CSS Syntax Level 3, section 4). Words and the names of functions are in lower case.
type token struct {
	kind tokenKind
	text string
	// depth counts the parentheses around it.
	depth int
}

func (t token) is(kind tokenKind, text string) bool { return t.kind == kind && t.text == text }

const whitespace = " \t\n\r\f"

// A scanner cuts CSS into tokens. It leaves out comments, whitespace and closing parentheses.
type scanner struct {
	rest  string
	depth int
}

// statement returns the tokens up to the next ";", "{" or "}", and which that is. The end of the text closes a block.
func (s *scanner) statement() (tokens []token, end string) {
	for {
		t, ok := s.next()
		if !ok {
			return tokens, "}"
		}
		if t.kind == markToken && t.depth == 0 && strings.ContainsAny(t.text, ";{}") {
			return tokens, t.text
		}
		tokens = append(tokens, t)
	}
}

func (s *scanner) next() (t token, ok bool) {
	s.skip()
	if s.rest == "" {
		return token{}, false
	}
	t.depth = s.depth
	switch first := s.rest[:1]; first {
	case `"`, "'":
		t.kind, t.text = stringToken, s.quoted()
	case ",", ":", ";", "{", "}", "/":
		s.rest = s.rest[1:]
		t.kind, t.text = markToken, first
	default:
		t.kind, t.text = s.named()
	}
	return t, true
}

func (s *scanner) skip() {
	for {
		s.rest = strings.TrimLeft(s.rest, whitespace)
		switch {
		case strings.HasPrefix(s.rest, "/*"):
			_, s.rest, _ = strings.Cut(s.rest[2:], "*/")
		case s.take(")"):
			s.depth = max(s.depth-1, 0)
		default:
			return
		}
	}
}

func (s *scanner) take(prefix string) (found bool) {
	s.rest, found = strings.CutPrefix(s.rest, prefix)
	return found
}

// named reads a word, the start of a function, or a whole url().
func (s *scanner) named() (tokenKind, string) {
	name := strings.ToLower(s.until(whitespace + `"',:;{}/()`))
	opens := s.take("(")
	if !opens {
		return wordToken, name
	}
	s.depth++
	if name != "url" {
		return functionToken, name
	}
	s.rest = strings.TrimLeft(s.rest, whitespace)
	if strings.HasPrefix(s.rest, `"`) || strings.HasPrefix(s.rest, "'") {
		return urlToken, s.quoted()
	}
	return urlToken, s.until(")")
}

func (s *scanner) quoted() string {
	quote := s.rest[:1]
	s.take(quote)
	text := s.until(quote + "\n")
	s.take(quote)
	return text
}

// until reads up to one of some bytes, and undoes escapes.
func (s *scanner) until(stops string) string {
	var text strings.Builder
	for s.rest != "" && strings.IndexByte(stops, s.rest[0]) < 0 {
		c := s.rest[0]
		s.rest = s.rest[1:]
		if c == '\\' {
			text.WriteString(s.escaped())
		} else {
			text.WriteByte(c)
		}
	}
	return text.String()
}

// escaped reads what follows a backslash.
func (s *scanner) escaped() string {
	const maxDigits = 6
	head := s.rest[:min(len(s.rest), maxDigits)]
	digits := strings.TrimSuffix(head, strings.TrimLeft(head, "0123456789abcdefABCDEF"))
	code, err := strconv.ParseInt(digits, 16, 32)
	if err == nil {
		s.take(digits)
		s.take(" ")
		return string(rune(code))
	}
	first := s.rest[:min(len(s.rest), 1)]
	s.take(first)
	return strings.TrimSuffix(first, "\n")
}

func tokenize(css string) (tokens []token) {
	s := scanner{rest: css}
	for {
		t, ok := s.next()
		if !ok {
			return tokens
		}
		tokens = append(tokens, t)
	}
}

// split cuts tokens at each separator that is as deep as the first token. No part is empty.
func split(tokens []token, kind tokenKind, separator string) (parts [][]token) {
	var part []token
	for _, t := range tokens {
		if t.depth != tokens[0].depth || !t.is(kind, separator) {
			part = append(part, t)
		} else if part != nil {
			parts = append(parts, part)
			part = nil
		}
	}
	if part != nil {
		parts = append(parts, part)
	}
	return parts
}

// inside returns the arguments of the function that tokens start with.
func inside(tokens []token) []token {
	end := 1
	for end < len(tokens) && tokens[end].depth > tokens[0].depth {
		end++
	}
	return tokens[1:end]
}

// argument returns the first argument of a named function, in lower case, or "".
func argument(tokens []token, name string) string {
	for i, t := range tokens {
		if t.is(functionToken, name) && i+1 < len(tokens) {
			return strings.ToLower(tokens[i+1].text)
		}
	}
	return ""
}
