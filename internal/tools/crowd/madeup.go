package crowd

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
)

const (
	madeUpOrigin = "https://site.example"
	minFileSize  = 200
	// htmlShare is the part of a page's bytes that is its HTML.
	htmlShare = 0.01
)

// A kind of file has a share of a page's files, and of its bytes.
type kind struct {
	path, contentType, markup string
	files, bytes              float64
}

// kinds follows the 2025 Web Almanac for pictures and scripts. Fonts stand for the rest.
func kinds() []kind {
	return []kind{
		{"/styles/%d.css", "text/css", `<link rel="stylesheet" href="%s">`, 8, 0.10},
		{"/scripts/%d.js", "text/javascript", `<script defer src="%s"></script>`, 22, 0.24},
		{"/fonts/%d.woff2", "font/woff2", `<link rel="preload" as="font" href="%s">`, 14, 0.30},
		{"/pictures/%d.jpg", "image/jpeg", `<img src="%s" alt="">`, 25, 0.35},
	}
}

// kindOf returns the kind of the i-th of some files.
func kindOf(i, count int) kind {
	var all float64
	for _, k := range kinds() {
		all += k.files
	}
	place := (float64(i) + 0.5) / float64(count) * all
	for _, k := range kinds() {
		place -= k.files
		if place < 0 {
			return k
		}
	}
	return kinds()[len(kinds())-1]
}

// madeUpPage returns some HTML that states no lifetime, and then its files. They are noise, so they travel at their full size.
func madeUpPage(cfg Config) []*file {
	random := rand.New(rand.NewPCG(0, 0))
	count := cfg.Files - 1
	weights, total := make([]float64, count), 0.0
	for i := range weights {
		k := kindOf(i, count)
		weights[i] = k.bytes / k.files * math.Exp(0.8*random.NormFloat64())
		total += weights[i]
	}

	files := make([]*file, 1, cfg.Files)
	markup := bytes.NewBufferString(`<!doctype html><html lang="en"><head><meta charset="utf-8"><title>A page</title></head><body>`)
	left, spread := cfg.Size, float64(cfg.Size-minFileSize*cfg.Files)*(1-htmlShare)
	for i, weight := range weights {
		k, size := kindOf(i, count), minFileSize+int(spread*weight/total)
		path := fmt.Sprintf(k.path, i)
		header := http.Header{"Content-Type": {k.contentType}, "Cache-Control": {fmt.Sprintf("public, max-age=%.0f", cfg.Lifetime.Seconds())}}
		files = append(files, newFile(madeUpOrigin+path, header, noise(uint64(i), size)))
		fmt.Fprintf(markup, k.markup, path)
		left -= size
	}

	// Compression undoes what base64 adds.
	markup.WriteString(base64.StdEncoding.EncodeToString(noise(uint64(count), left)))
	files[0] = newFile(madeUpOrigin+"/", http.Header{"Content-Type": {"text/html; charset=utf-8"}}, markup.Bytes())
	return files
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data) // It does not fail.
	return data
}
