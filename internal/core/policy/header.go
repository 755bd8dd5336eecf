package policy

import (
	"strconv"
	"strings"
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

// size is about how many bytes the header takes to send.
func (h Header) size() (n int) {
	for name, values := range h {
		for _, value := range values {
			n += len(name) + len(value) + 4
		}
	}
	return n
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
