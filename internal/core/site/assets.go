package site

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
