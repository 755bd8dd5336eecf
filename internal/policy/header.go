package policy

import (
	"strconv"
	"strings"
	"time"
)

// A Header holds HTTP fields by lower-case name. Its slices are shared between
// copies, so a value is replaced and never edited.
type Header map[string][]string

// Get returns a field's first value, or "".
func (h Header) Get(name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// Has reports whether a field is present, even if empty.
func (h Header) Has(name string) bool { return len(h[name]) > 0 }

// Set replaces a field.
func (h Header) Set(name, value string) { h[name] = []string{value} }

// Filter returns a copy with the fields that keep accepts.
func (h Header) Filter(keep func(name string) bool) Header {
	out := make(Header, len(h))
	for name, values := range h {
		if len(values) > 0 && keep(name) {
			out[name] = values
		}
	}
	return out
}

// list returns the members of a comma-separated field. A comma within quotes
// separates nothing.
func (h Header) list(name string) (members []string) {
	for _, value := range h[name] {
		start, quoted := 0, false
		for i := 0; i <= len(value); i++ {
			switch {
			case i == len(value) || value[i] == ',' && !quoted:
				if member := trim(value[start:i]); member != "" {
					members = append(members, member)
				}
				start = i + 1
			case value[i] == '"':
				quoted = !quoted
			case value[i] == '\\' && quoted && i+1 < len(value):
				i++
			}
		}
	}
	return members
}

// names returns a list of field names in lower case.
func (h Header) names(name string) []string {
	members := h.list(name)
	for i, member := range members {
		members[i] = strings.ToLower(member)
	}
	return members
}

// directives maps each Cache-Control directive to its argument.
type directives map[string]string

// directives parses a field. The first of two directives with one name counts
// (RFC 9111, section 4.2.1).
func (h Header) directives(name string) directives {
	if !h.Has(name) {
		return nil
	}
	d := directives{}
	for _, member := range h.list(name) {
		key, argument, _ := strings.Cut(member, "=")
		if key = strings.ToLower(trim(key)); !d.has(key) {
			d[key] = strings.Trim(argument, `"`)
		}
	}
	return d
}

func (d directives) has(name string) bool {
	_, ok := d[name]
	return ok
}

// seconds parses delta-seconds (RFC 9111, section 1.2.2). What is not a number
// counts as zero, and what overflows as 2^31.
func seconds(text string) time.Duration {
	if strings.Trim(text, "0123456789") != "" {
		return 0
	}
	n, _ := strconv.ParseUint(text, 10, 64)
	return time.Duration(min(n, 1<<31)) * time.Second
}

const dateFormat = "Mon, 02 Jan 2006 15:04:05 GMT"

// date parses a field in any of the three formats of RFC 9110, section 5.6.7.
func (h Header) date(name string) (time.Time, bool) {
	if text := h.Get(name); text != "" {
		for _, layout := range []string{dateFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
			if t, err := time.Parse(layout, text); err == nil {
				return t, true
			}
		}
	}
	return time.Time{}, false
}

// Length returns Content-Length, or -1.
func (h Header) Length() int64 {
	n, err := strconv.ParseUint(h.Get("content-length"), 10, 63)
	if err != nil {
		return -1
	}
	return int64(n)
}

func trim(s string) string { return strings.Trim(s, " \t") }
