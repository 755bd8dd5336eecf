package site

import (
	"strings"
	"testing"
)

func TestASiteFileOfOver1MiBIsRefused(t *testing.T) {
	const text = `{"site": "a", "routes": [{"match": "https://a.example/*"}]}`
	padded := text + strings.Repeat(" ", 1<<20-len(text))
	if _, err := Parse("site.json", []byte(padded), nil); err != nil {
		t.Errorf("at 1 MiB: %v", err)
	}
	if _, err := Parse("site.json", []byte(padded+" "), nil); err == nil || !strings.Contains(err.Error(), "over 1 MiB") {
		t.Errorf("with a byte more: %v", err)
	}
}
