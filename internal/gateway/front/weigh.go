package front

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"mime"
	"net/url"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/html"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/inject"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

const (
	// maxPage is the longest HTML that neighbours send with a page, and maxFiles the most files.
	maxPage, maxFiles = 2_000_000, 256
	// maxPageBytes is the most that they send in all.
	maxPageBytes = 8_000_000
	// textRatio is about how much text shrinks on its way.
	textRatio = 3
	// usualFile is about what a file weighs on the median page of the 2025 Web Almanac.
	usualFile = 37_000
)

// A weight is the bytes that the site would send for a page.
type weight struct {
	// known is of its HTML, and of those files named in it of which the node has a copy.
	known int64
	// guessed is of the site's other files that it names.
	guessed int64
}

func (w weight) total() int64 { return w.known + w.guessed }

// atLeast returns the weight of a page whose shared files are known to come to some bytes.
func (w weight) atLeast(bytes int64) weight {
	if w.known == 0 || bytes <= w.known {
		return w
	}
	return weight{known: bytes, guessed: max(w.total()-bytes, 0)}
}

// weigh returns zero unless the page is UTF-8, which is all that a start page can write.
func weigh(ctx context.Context, e *engine.Engine, pageURL string, resp *engine.Response) weight {
	mediaType, parameters, _ := mime.ParseMediaType(resp.Header.Get("content-type"))
	if resp.Status != 200 || mediaType != "text/html" {
		return weight{}
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxPage+1))
	if err != nil || len(body) > maxPage || !utf8.Valid(body) {
		return weight{}
	}
	page := scan(pageURL, body)
	if charset := cmp.Or(parameters["charset"], page.charset, "utf-8"); !strings.EqualFold(charset, "utf-8") {
		return weight{}
	}

	w := weight{known: 1 + int64(len(body))/textRatio}
	for file, own := range page.files {
		header, stored := storedHeader(ctx, e, file)
		switch {
		case stored && deflate.Compressible(header.Get("content-type")):
			w.known += header.Length() / textRatio
		case stored:
			w.known += header.Length()
		case own:
			w.guessed += usualFile
		}
	}
	return w
}

// storedHeader returns the header of the node's fresh copy of a URL.
func storedHeader(ctx context.Context, e *engine.Engine, url string) (policy.Header, bool) {
	answer, hit := e.Hit(ctx, &policy.Request{Method: "HEAD", URL: url})
	if !hit {
		return nil, false
	}
	defer answer.Response.Body.Close()
	return answer.Response.Header, answer.Response.Status == 200
}

// A scannedPage is what a page's markup says.
type scannedPage struct {
	charset string
	// files has each file's URL, and whether that is at the page's own origin.
	files map[string]bool
}

func scan(pageURL string, body []byte) scannedPage {
	page := scannedPage{files: map[string]bool{}}
	base, err := url.Parse(pageURL)
	if err != nil {
		return page
	}
	tokens := html.NewTokenizer(bytes.NewReader(body))
	for len(page.files) < maxFiles {
		kind := tokens.Next()
		if kind == html.ErrorToken {
			break
		}
		if kind != html.StartTagToken && kind != html.SelfClosingTagToken {
			continue
		}
		tag := tokens.Token()
		if tag.Data == "meta" {
			page.charset = cmp.Or(page.charset, charsetOf(tag))
		}
		for _, reference := range filesOf(tag) {
			if file, err := base.Parse(strings.TrimSpace(reference)); err == nil && reference != "" {
				page.files[file.String()] = nethttp.SameOrigin(file, base)
			}
		}
	}
	return page
}

func charsetOf(meta html.Token) string {
	if strings.EqualFold(inject.Attribute(meta, "http-equiv"), "content-type") {
		_, parameters, _ := mime.ParseMediaType(inject.Attribute(meta, "content"))
		return parameters["charset"]
	}
	return inject.Attribute(meta, "charset")
}

// filesOf returns the URLs that a tag may have a browser load.
func filesOf(tag html.Token) []string {
	switch tag.Data {
	case "img", "script", "source":
		files := []string{inject.Attribute(tag, "src")}
		for candidate := range strings.SplitSeq(inject.Attribute(tag, "srcset"), ",") {
			file, _, _ := strings.Cut(strings.TrimSpace(candidate), " ")
			files = append(files, file)
		}
		return files
	case "link":
		relation := strings.ToLower(inject.Attribute(tag, "rel"))
		if strings.Contains(relation, "stylesheet") || strings.Contains(relation, "preload") {
			return []string{inject.Attribute(tag, "href")}
		}
	}
	return nil
}
