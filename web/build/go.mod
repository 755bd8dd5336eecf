module github.com/crowdcache/crowdcache/web/build

go 1.26.0

require (
	github.com/andybalholm/brotli v1.3.0
	github.com/evanw/esbuild v0.28.2
	github.com/foobaz/go-zopfli v0.0.0-20140122214029-7432051485e2
	github.com/klauspost/compress v1.20.1
	github.com/tdewolff/minify/v2 v2.25.0
)

require (
	github.com/tdewolff/parse/v2 v2.25.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)
