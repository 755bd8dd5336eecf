package inject

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// mark stands for the tag.
const mark = "\x01"

func withMark(source io.Reader) io.Reader {
	return newHeadReader(source, func([]string) string { return mark })
}

// pages have the mark where the tag belongs.
func pages() []string {
	return []string{
		"<!doctype html><html><head><title>a</title>\x01</head><body>b</body></html>",
		"\xef\xbb\xbf\r\n<!DOCTYPE HTML>\r\n<HTML LANG=en><HEAD Profile='x'>\r\n<META CHARSET=\"UTF-8\">\x01</HEAD >",
		"<!doctype html><title>no head</title>\x01<p>text",
		"<!doctype html>\x01text with no tags",
		"<!doctype html><title>nothing else</title>\x01",
		"<html><head>\x01<body onload='a>b'>",
		"<!-- </head> --><html><head><script>document.write('</head><body>')</script>\x01</head>",
		"<html><head><title></head></title><style>a::after{content:'</head>'}</style>\x01</head>",
		"<html><head><meta content='</head>'><link href=\"<body>\">\x01</head>",
		"<html><head><noscript><img src=a></noscript><template><p>a</p><template></template>b</template>\x01</head>",
		"<html><head><title>caf\xe9 \x00 &amp;</title>\x01</head>\xff\xfe",
		"<html><head><style>" + strings.Repeat("a{}", 100_000) + "</style>\x01</head>" + strings.Repeat("b", 100_000),

		// These get none.
		"",
		"plain text",
		"<li>a fragment</li>",
		"<script>fragment()</script><div>a</div>",
		`{"json": "<html><head></head>"}`,
		"\xff\xfe<\x00h\x00t\x00m\x00l\x00>\x00",
		"<html><head><script>never closed",
		"<html><head><meta name=cut",
		`<html><head><script type=module src="https://node.test/crowdcache.js"></script></head>`,
	}
}

func TestTheTagGoesAtTheEndOfTheHeadAndNoOtherByteChanges(t *testing.T) {
	for _, want := range pages() {
		page := strings.ReplaceAll(want, mark, "")
		for _, split := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader, iotest.HalfReader} {
			got, err := io.ReadAll(withMark(split(strings.NewReader(page))))
			if err != nil || string(got) != want {
				t.Errorf("got  %.200q, %v\nwant %.200q", got, err, want)
			}
		}
	}
}

func TestAPageWithAnEndlessTokenPassesWhole(t *testing.T) {
	page := "<html><head><style>" + strings.Repeat("a", 2*maxToken) + "</style></head>"
	if got, err := io.ReadAll(withMark(strings.NewReader(page))); err != nil || string(got) != page {
		t.Errorf("got %d of %d bytes, %v", len(got), len(page), err)
	}
}

func FuzzNoOtherByteChanges(f *testing.F) {
	for _, page := range pages() {
		f.Add(page[:min(len(page), 200)])
	}
	f.Fuzz(func(t *testing.T, page string) {
		page = strings.ReplaceAll(page, mark, "")
		got, err := io.ReadAll(withMark(strings.NewReader(page)))
		if err != nil || strings.Replace(string(got), mark, "", 1) != page {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestWhatHasComeIsPassedOnBeforeTheRestDoes(t *testing.T) {
	broken := errors.New("the upstream broke off")
	for _, want := range []string{"<html><head><link href=a>", "<html><head>\x01</head><body>a start", "progress: 1"} {
		start := strings.ReplaceAll(want, mark, "")
		source, upstream := io.Pipe()
		go upstream.Write([]byte(start)) //nolint:errcheck // The reads below check it.
		page := withMark(source)
		got := make([]byte, len(want))
		_, err := io.ReadFull(page, got)
		if err != nil || string(got) != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
		upstream.CloseWithError(broken)
		if rest, err := io.ReadAll(page); len(rest) > 0 || !errors.Is(err, broken) {
			t.Errorf("after %q came %q, %v", want, rest, err)
		}
	}
}

const page = "<!doctype html><head></head>"

// fetch gets a response with a header and a body through an injector, and returns it with the log.
func fetch(t *testing.T, header http.Header, body string) (_ http.Header, got, logged string) {
	var log bytes.Buffer
	tag := Tag{Site: &url.URL{Scheme: "https", Host: "a.test"}, Files: "/shim/", SiteFile: "/shim/site.json", Worker: "/sw.js"}
	site := nethttp.RoundTripFunc(func(*http.Request) (*http.Response, error) {
		if header["Content-Type"] == nil {
			header.Set("Content-Type", "text/html; charset=utf-8")
		}
		return &http.Response{StatusCode: 200, Header: header, Body: io.NopCloser(strings.NewReader(body))}, nil
	})
	resp, err := New(tag, slog.New(slog.NewTextHandler(&log, nil))).Wrap(site).RoundTrip(httptest.NewRequest("GET", "https://a.test/", nil))
	swarmtest.Must(t, err)
	defer resp.Body.Close()
	all, err := io.ReadAll(resp.Body)
	swarmtest.Must(t, err)
	return resp.Header, string(all), log.String()
}

func TestTheHeaderDescribesTheChangedPage(t *testing.T) {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, _ = io.WriteString(z, page)
	swarmtest.Must(t, z.Close())
	header, got, _ := fetch(t, http.Header{
		"Content-Encoding": {"gzip"}, "Content-Length": {"9"}, "Etag": {`"1"`}, "Accept-Ranges": {"bytes"},
	}, packed.String())
	const want = `<!doctype html><head><script type="module" async src="https://a.test/shim/crowdcache.js" ` +
		`data-site="https://a.test/shim/site.json" data-sw="https://a.test/sw.js"></script></head>`
	if got != want || len(header) != 2 || header.Get("Etag") != `W/"1"` {
		t.Errorf("got %q with %v", got, header)
	}
}

func TestWhatIsNoPageIsLeftAlone(t *testing.T) {
	for _, header := range []http.Header{
		{"Content-Type": {"text/plain"}},
		{"Content-Type": {"application/xhtml+xml"}},
		{"Content-Encoding": {"zstd"}},
		{"Content-Disposition": {"Attachment; filename=a.html"}},
		{"Cache-Control": {"max-age=1, no-transform"}},
	} {
		if _, got, _ := fetch(t, header, page); got != page {
			t.Errorf("%v: got %q", header, got)
		}
	}
}

func TestTheShimStaysOffUnderACSPThatWouldBlockIt(t *testing.T) {
	for csp, objection := range map[string]string{
		"default-src 'self'":                  "",
		"frame-ancestors 'none'; img-src a.b": "",
		"default-src https:":                  "",
		"default-src A.test:443":              "",
		"default-src *.test":                  "",
		"default-src 'none'; script-src a.test/shim/; worker-src 'SELF'; connect-src *": "",
		"script-src 'nonce-abc' 'strict-dynamic'":                                       "",
		"require-trusted-types-for 'script'; trusted-types app crowdcache":              "",

		"default-src 'none'":                                    "default-src does not admit the site's own scripts",
		"default-src 'self', script-src cdn.test":               "script-src does not admit the site's own scripts",
		"script-src 'self'; script-src-elem a.test/js/":         "script-src-elem does not admit",
		"script-src a.test:8443":                                "script-src does not admit",
		"script-src 'self' 'sha256-abc' 'strict-dynamic'":       "no nonce",
		"script-src 'self'; worker-src 'none'":                  "worker-src does not admit a service worker",
		"script-src 'self'; child-src video.test":               "child-src does not admit a service worker",
		"default-src 'none'; script-src 'self'":                 "add connect-src 'self'",
		"require-trusted-types-for 'script'; trusted-types app": "add crowdcache",
		"sandbox allow-scripts":                                 "sandbox",
	} {
		_, fromHeader, logged := fetch(t, http.Header{"Content-Security-Policy": {csp}}, page)
		_, fromMeta, _ := fetch(t, http.Header{}, `<head><meta http-equiv="Content-Security-Policy" content="`+csp+`"></head>`)
		for _, got := range []string{fromHeader, fromMeta} {
			hasTag, hasNonce := strings.Contains(got, "<script"), strings.Contains(got, ` nonce="abc">`)
			if hasTag != (objection == "") || hasNonce != strings.Contains(csp, "nonce") {
				t.Errorf("%s: got %s", csp, got)
			}
		}
		if !strings.Contains(logged, objection) || objection == "" && logged != "" {
			t.Errorf("%s: logged %q", csp, logged)
		}
	}
}
