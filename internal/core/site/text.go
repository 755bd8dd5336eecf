package site

import (
	"bytes"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// decodeText returns a file saved as UTF-8 or UTF-16, with or without a byte
// order mark, as UTF-8 with "\n" for every line end.
func decodeText(data []byte) (string, *mistake) {
	const fix = "save it as UTF-8"
	// JSON starts with an ASCII character, so a zero byte there gives UTF-16 away.
	zeroFirst := len(data) > 1 && data[0] == 0
	zeroSecond := len(data) > 1 && data[0] != 0 && data[1] == 0
	little := zeroSecond || bytes.HasPrefix(data, []byte{0xff, 0xfe})
	big := zeroFirst || bytes.HasPrefix(data, []byte{0xfe, 0xff})

	text := string(data)
	if little || big {
		if len(data)%2 != 0 {
			return "", &mistake{line: 1, text: "the file starts as UTF-16 but has an odd length; " + fix}
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			high, low := data[2*i], data[2*i+1]
			if little {
				high, low = low, high
			}
			units[i] = uint16(high)<<8 | uint16(low)
		}
		text = string(utf16.Decode(units))
	}
	text = strings.TrimLeft(text, "\ufeff")
	text = strings.ReplaceAll(text, "\r\n", "\n")
	text = strings.ReplaceAll(text, "\r", "\n")

	if i := strings.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError }); i >= 0 {
		line := 1 + strings.Count(text[:i], "\n")
		return "", &mistake{line: line, text: "the file is neither UTF-8 nor UTF-16; " + fix}
	}
	return text, nil
}

// Text returns a valid site file as UTF-8, with "\n" for every line end.
func Text(data []byte) string {
	text, _ := decodeText(data)
	return text
}
