package main

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// A quotaWriter fails once its origin has sent all that it may.
type quotaWriter struct {
	http.ResponseWriter
	left *atomic.Int64
}

func (w quotaWriter) Write(p []byte) (int, error) {
	if w.left.Add(-int64(len(p))) < 0 {
		return 0, io.ErrShortWrite
	}
	return w.ResponseWriter.Write(p)
}

func TestGetResumes(t *testing.T) {
	for name, c := range map[string]struct {
		between func(*swarmtest.File)
		query   string
		resumes bool
	}{
		"the same file": {between: func(*swarmtest.File) {}, resumes: true},
		"a new version": {between: func(f *swarmtest.File) { f.Version.Add(1) }},
		"another URL":   {between: func(*swarmtest.File) {}, query: "?other"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			file, left := &swarmtest.File{Length: 3_000_000}, new(atomic.Int64)
			origin := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) { file.ServeHTTP(quotaWriter{w, left}, r) })
			site := writeFile(t, "site.json", `{"site": "a", "routes": [{"match": "`+origin.URL+`/*"}]}`)
			out := writeFile(t, "out", "old")

			left.Store(1_000_000)
			got := invoke(t, "get", "--site", site, "-o", out, origin.URL+"/f")
			if content, _ := os.ReadFile(out); got.code == 0 || string(content) != "old" || !strings.Contains(got.err, "run it again") {
				t.Fatalf("%+v, leaving %d bytes", got, len(content))
			}

			left.Store(1 << 40)
			c.between(file)
			got = invoke(t, "get", "--site", site, "-o", out, origin.URL+"/f"+c.query)
			content, _ := os.ReadFile(out)
			files, _ := os.ReadDir(filepath.Dir(out))
			if got.code != 0 || !bytes.Equal(content, file.Bytes(0, file.Length)) || len(files) != 1 {
				t.Fatalf("%+v, leaving %d bytes among %v", got, len(content), files)
			}
			if strings.Contains(got.err, "983 kB from an earlier run") != c.resumes || !strings.Contains(got.err, "3.0 MB in ") {
				t.Errorf("it said %q", got.err)
			}
		})
	}
}

func TestGetGoesOnWhereAResponseBreaksOffAndUnpacksNothing(t *testing.T) {
	file := &swarmtest.File{Length: 300_000}
	origin := swarmtest.NewOrigin(t, false, func(w http.ResponseWriter, r *http.Request) {
		left := new(atomic.Int64)
		left.Store(100_000)
		w.Header().Set("Content-Encoding", "gzip")
		w.Header().Set("Content-Length", "300000") // ServeContent corrects it for a range.
		file.ServeHTTP(quotaWriter{w, left}, r)
	})
	site := writeFile(t, "site.json", `{"site": "a", "routes": [{"match": "https://other.example/*"}]}`)
	if got := invoke(t, "get", "--site", site, origin.URL); got.code != 0 || got.out != string(file.Bytes(0, file.Length)) {
		t.Errorf("%d bytes, and %q", len(got.out), got.err)
	}
}

func TestProgress(t *testing.T) {
	file := &swarmtest.File{Length: 5000}
	origin := swarmtest.NewOrigin(t, false, file.ServeHTTP)
	site, err := crowdcache.LoadSite(writeFile(t, "site.json", `{"site": "a", "routes": [{"match": "`+origin.URL+`/*"}]}`))
	swarmtest.Must(t, err)
	peer, err := crowdcache.Join(crowdcache.Config{Site: site, ClientOnly: true})
	swarmtest.Must(t, err)
	defer peer.Close()

	for _, want := range [][2]string{{"0% from peers", "0 B from peers, 5.0 kB from the origin"}, {"100% from peers", "5.0 kB from peers, 0 B from the origin"}} {
		resp, err := (&http.Client{Transport: peer.Transport()}).Get(origin.URL)
		swarmtest.Must(t, err)
		var terminal bytes.Buffer
		meter := newProgress(&terminal, peer, 0)
		meter.showBar(file.Length)
		time.Sleep(progressInterval) // The bar is drawn no more often.
		_, _ = io.CopyN(meter, resp.Body, 2000)
		_, _ = io.Copy(meter, resp.Body)
		resp.Body.Close()
		meter.finish()
		if !strings.Contains(terminal.String(), want[0]) || !strings.HasSuffix(terminal.String(), want[1]+"\n") {
			t.Errorf("the terminal shows %q", &terminal)
		}
	}
}
