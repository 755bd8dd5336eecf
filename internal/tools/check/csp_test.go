package check

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

// policyProblem returns what is wrong with a site's policies, with SITE for its origin. It asks no node.
func policyProblem(t *testing.T, attributes, pagePolicy, workerPolicy string) string {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/":
			w.Header().Set("Content-Security-Policy", pagePolicy)
			fmt.Fprintf(w, `<html><script type=module src=https://n.test/crowdcache.js data-sw=/sw.js %s></script>`, attributes)
		case "/sw.js":
			w.Header().Set("Content-Security-Policy", workerPolicy)
			w.Header().Set("Content-Type", "text/javascript")
			fmt.Fprint(w, `importScripts("https://n.test/crowdcache-sw.js");`)
		default:
			fmt.Fprint(w, `{"site": "a", "routes": [{"match": "https://b.test/*", "bypass": true}, {"match": "https://*.c.test/npm/*"}]}`)
		}
	})
	v, err := Load(t.Context(), origin)
	must(t, err)
	s := newSetup(v)
	defer s.CloseIdleConnections()
	must(t, s.findTag())
	must(t, s.checkWorker(t.Context()))
	must(t, s.loadSiteFile(t.Context()))
	if err := s.checkPolicy(); err != nil {
		return strings.ReplaceAll(err.Error(), origin, "SITE")
	}
	return ""
}

func TestAPolicyMustAdmitAllThatTheShimLoads(t *testing.T) {
	const (
		enough    = "default-src 'self' https://n.test wss://n.test https://*.c.test/npm/"
		strict    = "script-src 'nonce-abc' 'sha256-xyz' 'strict-dynamic' https://n.test"
		giveNonce = "give the tag a nonce that script-src lists, as 'strict-dynamic' admits no tag by its host"
		addAll    = "add https://n.test to default-src, and wss://n.test to default-src, and https://*.c.test to default-src"
		inWorker  = "serve SITE/sw.js with no policy, or change the one that it has: "
	)
	for _, c := range []struct{ attributes, page, worker, want string }{
		{},
		{page: enough, worker: enough},
		{page: strict, want: giveNonce},
		{page: strict, attributes: "nonce=other", want: giveNonce},
		{page: strict, attributes: "nonce=abc", worker: strict},
		{page: strict, attributes: "integrity=sha256-xyz"},
		{page: strict + ", script-src 'self'", attributes: "nonce=abc", want: "add https://n.test to script-src"},
		{page: "script-src 'self' 'nonce-abc'", attributes: "nonce=abc", want: "add https://n.test to script-src"},
		{page: "connect-src 'self' https://n.test wss://n.test", want: "add https://*.c.test to connect-src"},
		{page: "connect-src https: wss:", want: "add SITE to connect-src"},
		{page: "connect-src http:", want: "add wss://n.test to connect-src"},
		{page: "connect-src 'self' n.test *.c.test", want: "add wss://n.test to connect-src"},
		{page: "sandbox allow-scripts", want: "add allow-scripts and allow-same-origin to sandbox"},
		{page: "default-src 'self'", want: addAll},
		{worker: "default-src 'self'", want: inWorker + addAll},
		{worker: "script-src 'self'", want: inWorker + "add https://n.test to script-src"},
		{worker: "require-trusted-types-for 'script'", want: inWorker + "take out require-trusted-types-for"},
	} {
		if got := policyProblem(t, c.attributes, c.page, c.worker); got != c.want {
			t.Errorf("%+v gives %q", c, got)
		}
	}
}
