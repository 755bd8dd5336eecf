package site

import (
	"path"
	"strings"
)

// AssetExtensions returns the extensions of the files that pages use, and that are the same for everybody.
func AssetExtensions() []string {
	return append(ImageExtensions(),
		"js", "mjs", "css", "wasm",
		"woff2", "woff", "ttf", "otf",
		"mp3", "m4a", "ogg", "mp4", "webm", "vtt",
		"m3u8", "ts", "mpd", "m4s", // HLS and DASH
		"pbf", "mvt", "pmtiles", // maps
	)
}

// ImageExtensions returns those of them that are images'.
func ImageExtensions() []string {
	return []string{"png", "jpg", "jpeg", "gif", "webp", "avif", "svg", "ico"}
}

// HostAndExtension returns an absolute URL's host, and its path's extension in lower case, without the dot.
func HostAndExtension(url string) (host, extension string) {
	p := split(url)
	return p.host, strings.ToLower(strings.TrimPrefix(path.Ext(p.path), "."))
}
