package front

import (
	"net/http"
	"path"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway"
)

// EndpointPath is where on the site the node's endpoint for browsers is. The reader knows it too.
const EndpointPath = "/_crowdcache"

const (
	siteFilePath = EndpointPath + "/crowdcache.json"
	// workerPath is at the root, as a service worker covers only its own folder.
	workerPath = "/crowdcache-sw.js"
	// usualSiteFilePath is for a tag that was pasted by hand.
	usualSiteFilePath = "/crowdcache.json"
)

func isShimPath(urlPath string) bool {
	return strings.HasPrefix(urlPath, EndpointPath+"/") || urlPath == workerPath || urlPath == usualSiteFilePath
}

// shimFiles serves the paths that a front takes from the site.
type shimFiles struct{ http.ServeMux }

func newShimFiles(endpoint http.Handler, siteFile func() []byte) *shimFiles {
	serveSiteFile := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-cache")
		_, _ = w.Write(siteFile()) // It fails only if the client has gone.
	}
	s := new(shimFiles)
	s.Handle(EndpointPath+"/", http.StripPrefix(EndpointPath, endpoint))
	s.Handle(workerPath, frontBuild(endpoint))
	s.Handle(EndpointPath+"/crowdcache.js", frontBuild(endpoint))
	s.Handle(EndpointPath+"/start.js", frontBuild(endpoint))
	s.HandleFunc("GET "+siteFilePath, serveSiteFile)
	s.HandleFunc("GET "+usualSiteFilePath, serveSiteFile)
	return s
}

// frontBuild serves a script as it is built for a front, with the start page and the probe.
func frontBuild(endpoint http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.Clone(r.Context())
		r.URL.Path = "/front/" + path.Base(r.URL.Path)
		endpoint.ServeHTTP(w, r)
	})
}

// A service worker cannot see HttpOnly cookies, so it cannot tell a member from a stranger. It sends a
// probe for the URL, to which the browser adds them, and uses a shared copy only if the answer says so.
const probeHeader = "Crowdcache-Probe"

func isProbe(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header[probeHeader] != nil
}

func (f *Front) answerProbe(w http.ResponseWriter, r *http.Request) {
	req := gateway.Describe(f.cfg.Site, r)
	req.Method = http.MethodGet
	if policy.IsStranger(f.cfg.Engine.Site(), req) {
		w.Header().Set(probeHeader, "stranger")
	}
	w.WriteHeader(http.StatusNoContent)
}
