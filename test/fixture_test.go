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

// A fixture is a data folder as the first release of its format wrote it, and must never
// change. It has one signed copy, which is fresh until 2094.
type fixture struct{ dir, key, id string }

var fixtures = []fixture{
	{"../testdata/format-1", "ed25519:W1G_SeBmA0KTDasprvHUY-SIpmReUIjW-JxeUJFb_mc", "12D3KooWSVMgbfYC7TEZfACzWfnjtnhWJ5V741CxUvxRfFuLeJw1"},
	{"../testdata/format-2", "ed25519:0rhMjx6tuZkmtI03ewFkoWcfOgBNyXCK4nvKdNuPL6w", "12D3KooWJJnnXEKYAJ7DgTJVrL3KWvWgGvE6CVk5KKMq4rzmHD3H"},
}

const fixtureURL = "https://fixture.example/a"

var fixtureBody = strings.Repeat("a line of the fixture\n", 2000)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func (f fixture) copy(t *testing.T) string {
	data := t.TempDir()
	swarmtest.Must(t, os.CopyFS(data, os.DirFS(f.dir)))
	return data
}

func (f fixture) open(t *testing.T, data string, origin roundTripFunc) *crowdcache.Peer {
	site, err := crowdcache.ParseSite([]byte(`{"site": "fixture", "keys": ["` + f.key + `"], "routes": [{"match": "https://fixture.example/*"}]}`))
	swarmtest.Must(t, err)
	p, err := crowdcache.Join(crowdcache.Config{Site: site, Data: data, ClientOnly: true, Origin: origin})
	swarmtest.Must(t, err)
	t.Cleanup(func() { swarmtest.Must(t, p.Close()) })
	return p
}

func TestADataFolderOfEachFormatOpensWhole(t *testing.T) {
	for _, f := range fixtures {
		data := f.copy(t)
		for range 2 { // before it has been converted, and after
			p := f.open(t, data, func(*http.Request) (*http.Response, error) { return nil, errors.New("there is no origin") })
			r := send(t, p.Transport(), "GET", fixtureURL, "")
			expect(t, r, fixtureBody, "hit; detail=local")
			packs, _ := filepath.Glob(filepath.Join(data, "store", "packs", "*"))
			if p.Status().ID != f.id || r.Header.Get("X-Kept") != "yes" || len(packs) != 1 {
				t.Errorf("%s: the ID is %s, the header %v, and the packs %v", f.dir, p.Status().ID, r.Header, packs)
			}
			swarmtest.Must(t, p.Close())
		}
	}
}

func TestAnyDamagedStoreFileCostsOnlyAFetch(t *testing.T) {
	for _, f := range fixtures {
		f.damageEachFile(t)
	}
}

func (f fixture) damageEachFile(t *testing.T) {
	files, err := fs.Glob(os.DirFS(f.dir), "store/*/*")
	if err != nil || len(files) != 3 {
		t.Fatal(files, err)
	}
	for _, file := range files {
		for _, damage := range []func([]byte) []byte{
			func(b []byte) []byte { b[len(b)*3/4]++; return b },
			func(b []byte) []byte { return b[:len(b)/2] },
			func([]byte) []byte { return nil },
		} {
			data := f.copy(t)
			content, _ := os.ReadFile(filepath.Join(data, file))
			swarmtest.Must(t, os.WriteFile(filepath.Join(data, file), damage(content), 0o600))
			origin := swarmtest.NewOrigin(t, false, swarmtest.Static([]byte(fixtureBody)))
			p := f.open(t, data, func(*http.Request) (*http.Response, error) { return origin.Client().Get(origin.URL) })
			expect(t, send(t, p.Transport(), "GET", fixtureURL, ""), fixtureBody, "fwd=miss")
			expect(t, send(t, p.Transport(), "GET", fixtureURL, ""), fixtureBody, "hit")
		}
	}
}
