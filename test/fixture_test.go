package test

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// testdata/format-1 is a data folder as the first release wrote it, and must never
// change. It has one signed copy, which is fresh until 2094.
const (
	fixtureDir = "../testdata/format-1"
	fixtureURL = "https://fixture.example/a"
	fixtureKey = "ed25519:W1G_SeBmA0KTDasprvHUY-SIpmReUIjW-JxeUJFb_mc"
	fixtureID  = "12D3KooWSVMgbfYC7TEZfACzWfnjtnhWJ5V741CxUvxRfFuLeJw1"
)

var fixtureBody = strings.Repeat("a line of the fixture\n", 2000)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func copyFixture(t *testing.T) string {
	data := t.TempDir()
	swarmtest.Must(t, os.CopyFS(data, os.DirFS(fixtureDir)))
	return data
}

func openFixture(t *testing.T, data string, origin roundTripFunc) *crowdcache.Peer {
	site, err := crowdcache.ParseSite([]byte(`{"site": "fixture", "keys": ["` + fixtureKey + `"], "routes": [{"match": "https://fixture.example/*"}]}`))
	swarmtest.Must(t, err)
	p, err := crowdcache.Join(crowdcache.Config{Site: site, Data: data, ClientOnly: true, Origin: origin})
	swarmtest.Must(t, err)
	t.Cleanup(func() { swarmtest.Must(t, p.Close()) })
	return p
}

func TestADataFolderOfFormat1Opens(t *testing.T) {
	p := openFixture(t, copyFixture(t), func(*http.Request) (*http.Response, error) { return nil, errors.New("there is no origin") })
	r := send(t, p.Transport(), "GET", fixtureURL, "")
	expect(t, r, fixtureBody, "hit; detail=local")
	if p.Status().ID != fixtureID || r.Header.Get("X-Kept") != "yes" {
		t.Errorf("the ID is %s, and the header %v", p.Status().ID, r.Header)
	}
}

func TestAnyDamagedStoreFileCostsOnlyAFetch(t *testing.T) {
	files, err := fs.Glob(os.DirFS(fixtureDir), "store/*/*")
	if err != nil || len(files) != 3 {
		t.Fatal(files, err)
	}
	for _, file := range files {
		for _, damage := range []func([]byte) []byte{
			func(b []byte) []byte { b[len(b)/2]++; return b },
			func(b []byte) []byte { return b[:len(b)/2] },
			func([]byte) []byte { return nil },
		} {
			data := copyFixture(t)
			content, _ := os.ReadFile(filepath.Join(data, file))
			swarmtest.Must(t, os.WriteFile(filepath.Join(data, file), damage(content), 0o600))
			origin := swarmtest.NewOrigin(t, false, swarmtest.Static([]byte(fixtureBody)))
			p := openFixture(t, data, func(*http.Request) (*http.Response, error) { return origin.Client().Get(origin.URL) })
			expect(t, send(t, p.Transport(), "GET", fixtureURL, ""), fixtureBody, "fwd=miss")
			expect(t, send(t, p.Transport(), "GET", fixtureURL, ""), fixtureBody, "hit")
		}
	}
}
