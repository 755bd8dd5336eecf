package deflate

import "strings"

// Compressible reports whether a body with this Content-Type is worth compressing.
func Compressible(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	mediaType = strings.ToLower(strings.Trim(mediaType, " \t"))
	switch mediaType {
	case "application/json", "application/xml", "application/wasm",
		"application/javascript", "application/x-javascript", "application/ecmascript",
		"font/ttf", "font/otf", "application/x-font-ttf", "application/x-font-otf":
		return true
	}
	return strings.HasPrefix(mediaType, "text/") ||
		strings.HasSuffix(mediaType, "+json") ||
		strings.HasSuffix(mediaType, "+xml")
}
