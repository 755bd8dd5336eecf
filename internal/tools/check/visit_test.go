package check

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func TestAnElementDecidesItsAccept(t *testing.T) {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			_, _ = io.WriteString(w, `<html><img src=/i/1><link rel=preload as=fetch href=/t/1>`)
			return
		}
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Type", map[string]string{"/i/1": "application/octet-stream", "/t/1": "image/png"}[r.URL.Path])
		_, _ = io.WriteString(w, r.Header.Get("Accept"))
	})
	v, err := Load(t.Context(), origin)
	must(t, err)
	files := v.Judge(siteOf(t, imagesAt(origin))).Files
	if !files[1].Shared || files[1].Size != int64(len(policy.ImageAccept)) || files[2].Reason != policy.NoRoute || files[2].Size != 0 {
		t.Errorf("got %+v", files)
	}
}

func TestARedirectNamesTheLinkToUse(t *testing.T) {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/":
			_, _ = io.WriteString(w, `<html><img src=/old.png><script src=/old.js></script>`)
		case "/old.png":
			http.Redirect(w, r, "/old.js", http.StatusMovedPermanently)
		case "/old.js":
			http.Redirect(w, r, "/new.png", http.StatusFound)
		}
	})
	v, err := Load(t.Context(), origin)
	must(t, err)
	want := "link to " + origin + "/new.png itself, as a redirect is left to the browser"
	for _, f := range v.Judge(siteOf(t, imagesAt(origin))).Files[1:3] {
		if f.Reason != policy.Redirect || f.Advice != want {
			t.Errorf("got %+v", f)
		}
	}
}

func TestLoadSaysWhyAURLIsNoPage(t *testing.T) {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.Path[1:])
		w.Header().Set("Content-Type", "image/png")
		w.WriteHeader(status)
	})
	for path, want := range map[string]string{
		"/200": "is image/png, and not a page; give the URL of a page that loads it",
		"/403": "403; for a page behind a login, give a HAR",
		"/404": "404; give the URL of a page that exists",
		"/500": "500, and no page",
	} {
		_, err := Load(t.Context(), origin+path)
		if err == nil || !strings.HasSuffix(err.Error(), want) {
			t.Errorf("%s gives %v", path, err)
		}
	}
}
