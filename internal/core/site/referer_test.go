package site

import (
	"fmt"
	"testing"
)

func TestReferer(t *testing.T) {
	for _, c := range []struct{ name, url, want string }{
		{"maps.example", "https://tiles.example/0.png", "https://maps.example/"},
		{"maps.example/folder", "https://tiles.example/0.png", "https://maps.example/"},
		{"127.0.0.1:8000", "https://tiles.example/0.png", "http://127.0.0.1:8000/"},
		{"maps.example", "https://maps.example/0.png", ""},
		{"127.0.0.1:8000", "http://127.0.0.1:8000/0.png", ""},
		{"news", "https://tiles.example/0.png", ""},
		{"Our maps, v1.0", "https://tiles.example/0.png", ""},
	} {
		s, err := Parse("site.json", fmt.Appendf(nil, `{"site": %q, "routes": [{"match": "http://127.0.0.1:8000/*"}]}`, c.name), nil)
		if err != nil {
			t.Fatal(err)
		}
		if got := s.Referer(c.url); got != c.want {
			t.Errorf("%s tells %s %q, want %q", c.name, c.url, got, c.want)
		}
	}
}
