package site

import (
	"path"
	"strings"
)

// AssetExtensions returns the extensions of the files that pages use, and that are the same for everybody.
func AssetExtensions() []string {
	return []string{
		"js", "mjs", "css", "wasm",
		"png", "jpg", "jpeg", "gif", "webp", "avif", "svg", "ico",
		"woff2", "woff", "ttf", "otf",
		"mp3", "m4a", "ogg", "mp4", "webm", "vtt",
		"m3u8", "ts", "mpd", "m4s", // HLS and DASH
		"pbf", "mvt", "pmtiles", // maps
	}
}

// HostAndExtension returns an absolute URL's host, and its path's extension in lower case, without the dot.
func HostAndExtension(url string) (host, extension string) {
	p := split(url)
	return p.host, strings.ToLower(strings.TrimPrefix(path.Ext(p.path), "."))
}
