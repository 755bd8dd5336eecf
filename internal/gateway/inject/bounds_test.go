package inject

import (
	"io"
	"strings"
	"testing"
)

func TestAPageWithATokenOfOver4MiBInItsHeadGetsNoTag(t *testing.T) {
	for size, tag := range map[int]string{4<<20 - 1: mark, 4<<20 + 1: ""} {
		head := "<html><head><!--" + strings.Repeat("x", size-len("<!---->")) + "-->"
		const rest = "</head><body>b</body></html>"
		got, err := io.ReadAll(withMark(strings.NewReader(head + rest)))
		if err != nil || string(got) != head+tag+rest {
			t.Errorf("a token of %d bytes: got %d bytes that end in %q, %v", size, len(got), got[max(len(got)-40, 0):], err)
		}
	}
}
