package web

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"embed"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"
)

// dist has each file as NAME.br and NAME.gz. A name under v/ holds a hash of the
// file's content.
//
//go:embed dist
var dist embed.FS

// HasShim reports whether this binary was built with the shim's files.
func HasShim() bool {
	_, err := fs.Stat(dist, "dist/crowdcache.js.gz")
	return err == nil
}

// VersionedPath returns where the endpoint serves a file whose folder is named after its content.
func VersionedPath(name string) string {
	found, _ := fs.Glob(dist, "dist/v/*/"+name+".gz") // The pattern is valid.
	if len(found) == 0 {
		return ""
	}
	return strings.TrimSuffix(strings.TrimPrefix(found[0], "dist"), ".gz")
}

// NoShim says how to get a binary with them.
const NoShim = `this binary was built without the browser shim; build it from a clone with "make build"`

// files serves the shim, each file in the best coding that the client takes.
type files map[string]*file

type file struct {
	brotli, gzip []byte
	plain        func() ([]byte, error) // for the rare client that takes neither
	etag         string
}

func newFiles() files {
	all := files{}
	_ = fs.WalkDir(dist, "dist", func(name string, _ fs.DirEntry, _ error) error { // It is all in memory.
		if name, ok := strings.CutSuffix(name, ".gz"); ok {
			all[strings.TrimPrefix(name, "dist")] = loadFile(name)
		}
		return nil
	})
	// The npm package asks for these by name alone.
	for _, name := range []string{"standalone.js", "prompt.js"} {
		if f, built := all[VersionedPath(name)]; built {
			all["/"+name] = f
		}
	}
	return all
}

func loadFile(name string) *file {
	f := new(file)
	f.brotli, _ = dist.ReadFile(name + ".br")
	f.gzip, _ = dist.ReadFile(name + ".gz")
	f.plain = sync.OnceValues(func() ([]byte, error) {
		r, err := gzip.NewReader(bytes.NewReader(f.gzip))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(r)
	})
	f.etag = fmt.Sprintf(`W/"%.8x"`, sha256.Sum256(f.gzip))
	return f
}

func (all files) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f, h := all[r.URL.Path], w.Header()
	if f == nil {
		setPublicHeaders(h, "text/plain", "no-store")
		problem := "no such file; the shim is at /crowdcache.js"
		if len(all) == 0 {
			problem = NoShim
		}
		http.Error(w, "crowdcache: "+problem, http.StatusNotFound)
		return
	}

	contentType := "text/javascript; charset=utf-8"
	if path.Ext(r.URL.Path) == ".wasm" {
		contentType = "application/wasm"
	}
	// The entry points must show an upgrade soon, yet outlast a dead node.
	cacheControl := "public, max-age=300, stale-while-revalidate=86400"
	if strings.HasPrefix(r.URL.Path, "/v/") {
		cacheControl = "public, max-age=31536000, immutable"
	}
	var body []byte
	switch accepted := r.Header.Get("Accept-Encoding"); {
	case accepts(accepted, "br"):
		body = f.brotli
		h.Set("Content-Encoding", "br")
	case accepts(accepted, "gzip"):
		body = f.gzip
		h.Set("Content-Encoding", "gzip")
	default:
		var err error
		body, err = f.plain()
		if err != nil {
			http.Error(w, "crowdcache: "+err.Error(), http.StatusInternalServerError)
			return
		}
	}
	setPublicHeaders(h, contentType, cacheControl)
	h.Set("ETag", f.etag)
	h.Set("Vary", "Accept-Encoding")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}

func accepts(field, coding string) bool {
	for item := range strings.SplitSeq(strings.ToLower(strings.ReplaceAll(field, " ", "")), ",") {
		if name, weight, weighted := strings.Cut(item, ";q="); name == coding {
			return !weighted || strings.Trim(weight, "0.") != ""
		}
	}
	return false
}

// setPublicHeaders sets the headers of a response that any page may use.
func setPublicHeaders(h http.Header, contentType, cacheControl string) {
	h.Set("Content-Type", contentType)
	h.Set("Cache-Control", cacheControl)
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Cross-Origin-Resource-Policy", "cross-origin")
	h.Set("Timing-Allow-Origin", "*")
	h.Set("X-Content-Type-Options", "nosniff")
}
