package test

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// proxy serves the peer's ProxyHandler, to which every client seems to be at an address.
func (p *peer) proxy(client string, allow ...netip.Prefix) *url.URL {
	handler := p.ProxyHandler(allow...)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.RemoteAddr = client + ":1"
		handler.ServeHTTP(w, r)
	}))
	p.s.t.Cleanup(server.Close)
	u, _ := url.Parse(server.URL)
	return u
}

func via(proxy *url.URL, server *swarmtest.Origin) http.RoundTripper {
	transport := server.Client().Transport.(*http.Transport).Clone()
	transport.Proxy, transport.DisableKeepAlives = http.ProxyURL(proxy), true
	return transport
}

func TestTheProxySharesRoutesAndPassesTheRestForItsOwnClients(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("routed")))
	other := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %s %s|%s", r.Method, r.RequestURI, r.Header.Get("Authorization"), body, r.Header.Get("Proxy-Authorization"))
	})
	secure := swarmtest.NewOrigin(t, true, swarmtest.Static([]byte("tunnelled")))
	peers := s.crowd(2)

	local := peers[0].proxy("127.0.0.1")
	expect(t, send(t, via(local, other), "GET", s.origin.URL+"/a", ""), "routed", "fwd=miss")
	passed := send(t, via(local, other), "PUT", other.URL+"/a%2Fb?c;d", "body", "Authorization", "mine", "Proxy-Authorization", "the proxy's")
	expect(t, passed, "PUT /a%2Fb?c;d mine body|", "fwd=bypass; detail=no-route")
	expect(t, send(t, via(local, secure), "GET", secure.URL, ""), "tunnelled", "")
	if r := send(t, direct(), "GET", local.String()+"/a", ""); r.StatusCode != 400 {
		t.Errorf("a request for a path gets %d", r.StatusCode)
	}

	// Another machine gets the routes. Even if it is allowed more, it does not get this machine's loopback.
	for want, allow := range map[string][]netip.Prefix{"--proxy-allow": nil, "loopback": {netip.MustParsePrefix("192.0.2.0/24")}} {
		remote := peers[1].proxy("192.0.2.7", allow...)
		expect(t, send(t, via(remote, other), "GET", s.origin.URL+"/a", ""), "routed", "hit")
		if r := send(t, via(remote, other), "GET", other.URL, ""); r.StatusCode != 403 || !strings.Contains(string(r.body), want) {
			t.Errorf("got %d %s, want %s", r.StatusCode, r.body, want)
		}
		if r := send(t, via(remote, secure), "GET", secure.URL, ""); r.err == nil || !strings.Contains(r.err.Error(), "Forbidden") {
			t.Errorf("CONNECT: %v", r.err)
		}
	}
	other.Expect(t, 1)
	secure.Expect(t, 1)
	s.origin.Expect(t, 1)
}

func TestAGatewayIsNoProxy(t *testing.T) {
	s := newSwarm(t, members, swarmtest.Static([]byte("ours")))
	other := swarmtest.NewOrigin(t, false, swarmtest.Static([]byte("theirs")))
	gateway, _ := url.Parse(s.start().gateway(""))
	r := send(t, via(gateway, other), "GET", other.URL+"/a", "", "Authorization", "secret")
	if r.StatusCode != http.StatusMisdirectedRequest || !strings.Contains(string(r.body), "--proxy") {
		t.Errorf("got %d %s", r.StatusCode, r.body)
	}
	s.origin.Expect(t, 0)
	for _, own := range []string{s.origin.URL, gateway.String()} {
		expect(t, send(t, via(gateway, other), "GET", own+"/a", ""), "ours", "")
	}
}

func TestAptTakesNoIndexWhoseLifetimeWasGuessed(t *testing.T) {
	s := newSwarm(t, members, func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "Release", time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC), strings.NewReader("index"))
	})
	p := s.start()
	p.get("/Release")
	expect(t, p.get("/Release"), "index", "hit")
	expect(t, p.get("/Release", "User-Agent", "Debian APT-HTTP/1.3", "Cache-Control", "max-age=0"), "index", "fwd=stale; detail=revalidated")
}

// mirror is a swarm whose one route is https://mirror.test, which only its peers can reach.
func mirror(t *testing.T, files map[string][]byte) (*swarm, option) {
	s := swarmAround(t, swarmtest.NewOrigin(t, true, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=300")
		body, found := files[r.URL.Path]
		switch {
		case r.URL.Path == "/latest":
			http.Redirect(w, r, "https://mirror.test/image.iso", http.StatusFound)
		case !found:
			w.WriteHeader(http.StatusNotFound)
		default:
			w.Header().Set("ETag", fmt.Sprintf(`"%d"`, len(body)))
			http.ServeContent(w, r, "file.bin", time.Time{}, bytes.NewReader(body))
		}
	}), signed)
	site, err := crowdcache.ParseSite(fmt.Appendf(nil, `{"site": "test", "keys": [%q], "waitMs": 20000, "leaseWaitMs": 40000,
		"routes": [{"match": "https://mirror.test/*"}]}`, crowdcache.PublicKey(s.key)))
	swarmtest.Must(t, err)
	s.site = site

	transport := s.origin.Client().Transport.(*http.Transport).Clone()
	transport.TLSClientConfig.ServerName = "127.0.0.1"
	transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, s.origin.Listener.Addr().String())
	}
	t.Cleanup(transport.CloseIdleConnections)
	return s, func(c *crowdcache.Config) { c.Origin = transport }
}

func goModule(t *testing.T, data []byte) map[string][]byte {
	const mod = "module mirror.test/m\n"
	var archive bytes.Buffer
	z := zip.NewWriter(&archive)
	for name, content := range map[string][]byte{"go.mod": []byte(mod), "data": data} {
		w, err := z.CreateHeader(&zip.FileHeader{Name: "mirror.test/m@v1.0.0/" + name})
		swarmtest.Must(t, err)
		_, _ = w.Write(content)
	}
	swarmtest.Must(t, z.Close())
	const at = "/mirror.test/m/@v/v1.0.0"
	return map[string][]byte{at + ".info": []byte(`{"Version": "v1.0.0"}`), at + ".mod": []byte(mod), at + ".zip": archive.Bytes()}
}

func aptRepository(deb []byte) map[string][]byte {
	packages := fmt.Appendf(nil, "Package: p\nVersion: 1\nArchitecture: all\nFilename: p_1_all.deb\nSize: %d\nSHA256: %x\nDescription: p\n",
		len(deb), sha256.Sum256(deb))
	index := gzipped(packages)
	release := fmt.Appendf(nil, "Date: Wed, 01 Jan 2020 00:00:00 UTC\nSHA256:\n %x %d Packages\n %x %d Packages.gz\n",
		sha256.Sum256(packages), len(packages), sha256.Sum256(index), len(index))
	return map[string][]byte{"/Release": release, "/Packages.gz": index, "/p_1_all.deb": deb}
}

func TestRealProgramsWorkThroughTheProxyAndASecondMachineCostsNothing(t *testing.T) {
	data := swarmtest.Random(9 << 20)
	const apt = `apt-get -o Dir=$PWD -o Dir::State::status=/dev/null -o APT::Sandbox::User=root -o Debug::NoLocking=1 `
	for name, c := range map[string]struct {
		files          map[string][]byte
		script, result string
	}{
		"aria2c": {
			files:  map[string][]byte{"/image.iso": data},
			script: `aria2c --no-conf -x8 -s8 -k1M -o got http://mirror.test/latest`,
			result: "got",
		},
		"go": {
			files:  goModule(t, data),
			script: `GOENV=off GOPATH=$PWD GOFLAGS=-modcacherw GOSUMDB=off GOPROXY=http://mirror.test go mod download mirror.test/m@v1.0.0`,
			result: "pkg/mod/mirror.test/m@v1.0.0/data",
		},
		"apt": {
			files: aptRepository(data),
			script: `mkdir -p etc/apt var/lib/apt/lists/partial var/cache/apt/archives/partial
				echo 'Dir::Etc::Parts "none";' > apt.conf; export APT_CONFIG=$PWD/apt.conf
				echo 'deb [trusted=yes] http://mirror.test/ /' > etc/apt/sources.list
				` + apt + `update; ` + apt + `download p`,
			result: "p_1_all.deb",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, reach := mirror(t, c.files)
			s.join(reach, witness(s.key))
			before := 0
			for _, p := range s.crowd(2, reach) {
				before = len(s.origin.Seen())
				program := exec.CommandContext(t.Context(), "sh", "-ec", c.script)
				program.Dir = t.TempDir()
				program.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + program.Dir, "http_proxy=" + p.proxy("127.0.0.1").String()}
				out, err := program.CombinedOutput()
				if got, _ := os.ReadFile(filepath.Join(program.Dir, c.result)); err != nil || !bytes.Equal(got, data) {
					t.Fatalf("%d bytes, %v:\n%s", len(got), err, out)
				}
			}
			for _, r := range s.origin.Seen()[before:] {
				t.Errorf("the second machine cost the origin %s, %v", r.URL, r.Header)
			}
		})
	}
}
