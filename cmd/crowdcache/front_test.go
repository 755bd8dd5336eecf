//go:build unix

package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/crowdcache/crowdcache/internal/swarm/web"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// startFront runs "front" on free ports until the test ends.
func startFront(t *testing.T, data string, args ...string) *process {
	return startFrontBinary(t, os.Args[0], data, args...)
}

func startFrontBinary(t testing.TB, binary, data string, args ...string) *process {
	if !web.HasShim() {
		t.Fatal(web.NoShim)
	}
	p := &process{log: filepath.Join(t.TempDir(), "log")}
	p.Cmd = exec.CommandContext(t.Context(), binary, append([]string{"front", "--data", data, "--gateway", "127.0.0.1:0", "--admin", ":0"}, args...)...)
	p.Env = append(os.Environ(), asCommand+"=1")
	log, err := os.Create(p.log)
	swarmtest.Must(t, err)
	defer log.Close()
	p.Stderr = log
	swarmtest.Must(t, p.Start())
	t.Cleanup(func() { _ = p.Wait() })
	p.gateway = awaitLog(t, p, `gateway=(http\S+)`)
	return p
}

// awaitLog returns the last group of a pattern's match in a process's log.
func awaitLog(t testing.TB, p *process, pattern string) string {
	t.Helper()
	var found []string
	swarmtest.Eventually(t, "the log has "+pattern, func() bool {
		found = regexp.MustCompile(pattern).FindStringSubmatch(p.logged())
		return found != nil
	})
	return found[len(found)-1]
}

func fetchText(t *testing.T, client *http.Client, url, cookie string) (string, *http.Response) {
	req, _ := http.NewRequestWithContext(t.Context(), "GET", url, nil)
	req.Header.Set("Cookie", cookie)
	resp, err := client.Transport.RoundTrip(req)
	swarmtest.Must(t, err)
	defer client.CloseIdleConnections()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	swarmtest.Must(t, err)
	return string(body), resp
}

func blog(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintf(w, "<!doctype html><p>%s [%s]", r.Host, r.Header.Get("Cookie"))
}

//nolint:bodyclose // fetchText has.
func TestFrontNeedsNothingButTheTwoURLs(t *testing.T) {
	app, data := swarmtest.NewOrigin(t, false, blog), filepath.Join(t.TempDir(), "new")
	client := &http.Client{Transport: new(http.Transport)}
	args := []string{"https://www.example.test", "--upstream", app.URL, "--trusted-proxy", "127.0.0.1"}
	p := startFront(t, data, args...)
	awaitLog(t, p, `(?s)made the site's key.*made the site file.*standing in front of https://www.example.test`)

	fetchText(t, client, p.gateway+"/?fbclid=1", "")
	for cookie, want := range map[string]string{"_ga=1; _fbp=2": "[]", "_ga=1; anything=2": "[_ga=1; anything=2]"} {
		page, resp := fetchText(t, client, p.gateway+"/?utm_source=a", cookie)
		isHit := strings.Contains(resp.Header.Get("Cache-Status"), "hit")
		if !strings.HasSuffix(page, "</script><p>www.example.test "+want) || isHit != (want == "[]") {
			t.Errorf("with %q: got %s, %v", cookie, page, resp.Header)
		}
	}

	siteFile, _ := fetchText(t, client, p.gateway+"/crowdcache.json", "")
	swarmtest.Must(t, p.Process.Signal(syscall.SIGTERM))
	swarmtest.Must(t, p.Wait())
	p = startFront(t, data, args...)
	if again, _ := fetchText(t, client, p.gateway+"/crowdcache.json", ""); again != siteFile || strings.Contains(p.logged(), "made the") {
		t.Errorf("the second run has %s, and logged %s", again, p.logged())
	}
	if got := invoke(t, "front", "http://localhost:1", "--upstream", app.URL, "--data", data); !strings.Contains(got.err, "has no route for http://localhost:1/") {
		t.Errorf("with another URL: %+v", got)
	}
}

//nolint:bodyclose // fetchText has.
func TestFrontServesTLSAndHTTP2AndRedirectsToThem(t *testing.T) {
	chain, key, client := borrowCertificate(t)
	client.Transport = &http.Transport{
		ForceAttemptHTTP2: true,
		TLSClientConfig:   &tls.Config{RootCAs: client.Transport.(*http.Transport).TLSClientConfig.RootCAs},
	}
	accessLog := filepath.Join(t.TempDir(), "access.log")
	p := startFront(t, t.TempDir(), "https://example.com", "--upstream", swarmtest.NewOrigin(t, false, blog).URL,
		"--tls-cert", chain, "--tls-key", key, "--redirect", "127.0.0.1:0", "--access-log", accessLog)
	awaitLog(t, p, "the certificate is in order")

	if page, resp := fetchText(t, client, p.gateway, ""); resp.ProtoMajor != 2 || !strings.HasSuffix(page, "example.com []") {
		t.Errorf("got %s over %s", page, resp.Proto)
	}
	_, resp := fetchText(t, client, awaitLog(t, p, `redirect=(http\S+)`)+"/a?b", "")
	if resp.StatusCode != http.StatusPermanentRedirect || resp.Header.Get("Location") != "https://example.com/a?b" {
		t.Errorf("got %d with %v", resp.StatusCode, resp.Header)
	}

	swarmtest.Must(t, os.Rename(accessLog, accessLog+".1"))
	swarmtest.Must(t, p.Process.Signal(syscall.SIGHUP))
	awaitLog(t, p, "reloaded")
	fetchText(t, client, p.gateway+"/second", "")
	swarmtest.Eventually(t, "a new access log has the request", func() bool {
		lines, _ := os.ReadFile(accessLog)
		return strings.Contains(string(lines), `"GET /second HTTP/2.0" 200`)
	})
}

//nolint:bodyclose // fetchText has.
func TestFrontSaysWhatKeepsVisitorsOut(t *testing.T) {
	gone := swarmtest.NewOrigin(t, false, nil)
	gone.Close()
	p := startFront(t, t.TempDir(), "http://localhost:1", "--upstream", gone.URL)
	awaitLog(t, p, `the upstream does not answer.*correct --upstream.*refused`)
	if _, resp := fetchText(t, &http.Client{Transport: new(http.Transport)}, p.gateway, ""); resp.StatusCode != http.StatusBadGateway {
		t.Errorf("got %d", resp.StatusCode)
	}

	chain, key, _ := borrowCertificate(t)
	p = startFront(t, t.TempDir(), "https://www.example.test", "--upstream", gone.URL, "--tls-cert", chain, "--tls-key", key)
	awaitLog(t, p, `the certificate is for another name`)

	refusingCA := swarmtest.NewOrigin(t, false, http.NotFound)
	p = startFront(t, t.TempDir(), "https://www.example.test", "--upstream", gone.URL, "--acme-ca", refusingCA.URL)
	awaitLog(t, p, `there is no certificate.*DNS records.*404`)
}
