package policy

import (
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	digits = "0123456789"
	lower  = "abcdefghijklmnopqrstuvwxyz"
	upper  = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

// directives maps each cache directive to its argument.
type directives map[string]string

// directives parses a field as Cache-Control. The first of two directives with one
// name counts (RFC 9111, section 4.2.1).
func (h Header) directives(name string) directives {
	if !h.Has(name) {
		return nil
	}
	d := directives{}
	for _, member := range h.list(name) {
		key, argument, _ := strings.Cut(member, "=")
		if key != trim(key) {
			argument = "" // A malformed directive still forbids, but grants nothing.
		}
		key = strings.ToLower(trim(key))
		switch {
		case !d.has(key), key == "no-cache" && argument == "":
			d[key] = unquote(argument)
		case key == "no-cache" && d[key] != "":
			d[key] += "," + unquote(argument)
		}
	}
	// Nor does "max-age=60; private" mean anything but private.
	for _, value := range h[name] {
		for _, word := range words(strings.ToLower(value)) {
			if (word == "private" || word == "no-store" || word == "no-cache") && !d.has(word) {
				d[word] = ""
			}
		}
	}
	return d
}

// words returns what stands outside quotes, however it is separated, less any argument.
func words(text string) (found []string) {
	separates := func(r rune) bool { return !strings.ContainsRune(lower+digits+"-_=", r) }
	parts := strings.Split(strings.ReplaceAll(text, `\"`, ""), `"`)
	for i, part := range parts {
		if i%2 == 0 || i == len(parts)-1 {
			for _, word := range strings.FieldsFunc(part, separates) {
				word, _, _ = strings.Cut(word, "=")
				found = append(found, word)
			}
		}
	}
	return found
}

// control returns the directives that govern a response here. A valid
// CDN-Cache-Control takes the place of Cache-Control and Expires (RFC 9213, section 2.2).
func (h Header) control() (d directives, targeted bool) {
	if d := dictionary(strings.Join(h["cdn-cache-control"], ",")); d != nil {
		return d, true
	}
	return h.directives("cache-control"), false
}

func (d directives) has(name string) bool {
	_, ok := d[name]
	return ok
}

// allows reports whether a directive is there, with an argument of at least span.
func (d directives) allows(name string, span time.Duration) bool {
	return d.has(name) && span < seconds(d[name])
}

// withheld returns the fields that no-cache names, and whether it is about the whole
// response instead. It is taken to be if a page's safety may rest on one of them.
func (d directives) withheld() (names []string, whole bool) {
	names = Header{"": {d["no-cache"]}}.names("")
	for _, name := range names {
		whole = whole || isBasic(name)
	}
	return names, whole || d.has("no-cache") && names == nil
}

func unquote(text string) string {
	if len(text) < 2 || text[0] != '"' || text[len(text)-1] != '"' {
		return text
	}
	return strings.ReplaceAll(text[1:len(text)-1], `\`, "")
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, digits) == "" }

// seconds parses delta-seconds (RFC 9111, section 1.2.2). What is not a number
// counts as zero, and what overflows as 2^31.
func seconds(text string) time.Duration {
	if !isNumber(text) {
		return 0
	}
	n, _ := strconv.ParseUint(text, 10, 64)
	return time.Duration(min(n, 1<<31)) * time.Second
}

// dictionary parses a Structured Fields dictionary (RFC 8941, section 4.2.2). It
// returns nil for one that is empty or malformed.
func dictionary(field string) directives {
	if field == "" {
		return nil
	}
	s, d := &scanner{rest: trim(field)}, directives{}
	for more := true; more; {
		key, value := s.key(), ""
		if s.skip("=") {
			value = s.value()
		}
		s.parameters()
		switch {
		case value == "?0":
			delete(d, key)
		case value == "?1":
			d[key] = ""
		case key == "no-cache":
			d[key] = unquote(value)
		default: // A string stays quoted, so that it cannot pass for a number.
			d[key] = value
		}
		s.span(" \t")
		more = s.skip(",")
		s.span(" \t")
	}
	if s.failed || s.rest != "" {
		return nil
	}
	return d
}

// A scanner consumes a Structured Field from the left.
type scanner struct {
	rest   string
	failed bool
}

func (s *scanner) require(ok bool) { s.failed = s.failed || !ok }

func (s *scanner) skip(prefix string) (found bool) {
	s.rest, found = strings.CutPrefix(s.rest, prefix)
	return found
}

// skipAny skips the first of the prefixes that is there.
func (s *scanner) skipAny(prefixes ...string) bool { return slices.ContainsFunc(prefixes, s.skip) }

// until reports whether there is more to read before a closing mark, which it skips.
func (s *scanner) until(mark string) bool {
	if s.failed {
		return false
	}
	return !s.skip(mark)
}

// character skips one character of a string, or its escape.
func (s *scanner) character() {
	if escaped := s.skipAny(`\"`, `\\`); escaped {
		return
	}
	s.require(s.rest != "" && s.rest[0] >= ' ' && s.rest[0] <= '~' && s.rest[0] != '\\')
	s.rest = s.rest[min(len(s.rest), 1):]
}

func (s *scanner) span(alphabet string) string {
	before := s.rest
	s.rest = strings.TrimLeft(before, alphabet)
	return before[:len(before)-len(s.rest)]
}

func (s *scanner) key() string {
	key := s.span(lower + digits + "_-.*")
	s.require(strings.IndexAny(key, lower+"*") == 0)
	return key
}

func (s *scanner) parameters() {
	for s.skip(";") {
		s.span(" ")
		s.key()
		if s.skip("=") {
			s.item()
		}
	}
}

// value returns an item or an inner list, as it is written.
func (s *scanner) value() string {
	before := s.rest
	if s.skip("(") {
		s.span(" ")
		for s.until(")") {
			s.item()
			s.parameters()
			s.require(strings.IndexAny(s.rest, " )") == 0)
			s.span(" ")
		}
	} else {
		s.item()
	}
	return before[:len(before)-len(s.rest)]
}

func (s *scanner) item() {
	switch {
	case s.skip("?"):
		s.require(s.skipAny("0", "1"))
	case s.skip(":"):
		s.span(lower + upper + digits + "+/=")
		s.require(s.skip(":"))
	case s.skip(`"`):
		for s.until(`"`) {
			s.character()
		}
	case strings.IndexAny(s.rest, lower+upper+"*") == 0:
		s.span(lower + upper + digits + "!#$%&'*+-.^_`|~:/")
	default:
		s.skip("-")
		whole := len(s.span(digits))
		s.require(whole > 0 && whole <= 15)
		if s.skip(".") {
			fraction := len(s.span(digits))
			s.require(whole <= 12 && fraction > 0 && fraction <= 3)
		}
	}
}
