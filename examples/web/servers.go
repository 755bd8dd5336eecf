package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache/examples/web/content"
)

// newSite returns an ordinary web server. At /sent it tells what both servers have sent.
func newSite(siteFile []byte, plates int, sent *meter) (http.Handler, error) {
	if _, err := os.Stat("dist/index.html"); err != nil {
		return nil, errors.New(`the pages are not built, or this is not their folder; run "make examples"`)
	}
	media, err := content.Video()
	if err != nil {
		return nil, err
	}
	media["rain.pmtiles"] = content.RainArchive()
	media["atlas.pdf"] = content.Atlas(plates)

	files := http.NewServeMux()
	files.Handle("/", http.FileServer(http.Dir("dist")))
	files.Handle("/crowdcache-sw.js", fixed([]byte(`importScripts("http://`+nodeAddr+`/crowdcache-sw.js");`)))
	files.Handle("/crowdcache.json", fixed(siteFile))
	for name, body := range media {
		files.Handle("/media/"+name, fixed(body))
	}

	site := http.NewServeMux()
	site.Handle("/", sent.count(withHeader("Cache-Control", "max-age=600", files)))
	site.HandleFunc("/sent", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, sent.bytes.Load()) })
	return site, nil
}

// newThirdParty returns a tile server, a CDN, a font service and an API in one.
func newThirdParty() http.Handler {
	folder := func(prefix, dir string) http.Handler {
		return http.StripPrefix(prefix, http.FileServer(http.Dir(dir)))
	}
	mux := http.NewServeMux()
	mux.Handle("/cdn/", folder("/cdn/", "node_modules/leaflet/dist"))
	mux.Handle("/fonts/", folder("/fonts/", "node_modules/@fontsource/lora"))
	mux.Handle("/api/stations", withHeader("Content-Type", "application/json", fixed(content.Stations())))
	mux.HandleFunc("/tiles/", func(w http.ResponseWriter, r *http.Request) {
		var tile content.Tile
		if _, err := fmt.Sscanf(r.URL.Path, "/tiles/%d/%d/%d.png", &tile.Zoom, &tile.X, &tile.Y); err != nil {
			http.NotFound(w, r)
			return
		}
		fixed(tile.Land()).ServeHTTP(w, r)
	})
	return withHeader("Cache-Control", "max-age=600", withHeader("Access-Control-Allow-Origin", "*", mux))
}

// fixed serves a body as a file server does, with an ETag and in ranges.
func fixed(body []byte) http.Handler {
	etag := fmt.Sprintf(`"%.8x"`, sha256.Sum256(body))
	return withHeader("ETag", etag, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, path.Base(r.URL.Path), time.Time{}, bytes.NewReader(body))
	}))
}

func withHeader(name, value string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(name, value)
		next.ServeHTTP(w, r)
	})
}

// A meter counts the bytes of responses' bodies.
type meter struct{ bytes atomic.Int64 }

func (m *meter) count(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(meteredWriter{ResponseWriter: w, meter: m}, r)
	})
}

type meteredWriter struct {
	http.ResponseWriter
	meter *meter
}

func (w meteredWriter) Write(p []byte) (int, error) {
	w.meter.bytes.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}
