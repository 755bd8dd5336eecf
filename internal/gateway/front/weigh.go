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
	"github.com/crowdcache/crowdcache/internal/swarm/deflate"
)

const (
	// maxPage is the longest HTML that neighbours send with a page, and maxFiles the most files.
	maxPage, maxFiles = 2_000_000, 256
	// textRatio is about how much text shrinks on its way.
	textRatio = 3
)

// weigh estimates the bytes that the site would send for a page: its HTML, and those files named in it of which
// the node has a copy. It returns zero unless the page is UTF-8, which is all that a start page can write.
func weigh(ctx context.Context, e *engine.Engine, pageURL string, resp *engine.Response) int64 {
	mediaType, parameters, _ := mime.ParseMediaType(resp.Header.Get("content-type"))
	if resp.Status != 200 || mediaType != "text/html" {
		return 0
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxPage+1))
	if err != nil || len(body) > maxPage || !utf8.Valid(body) {
		return 0
	}
	page := scan(pageURL, body)
	if charset := cmp.Or(parameters["charset"], page.charset, "utf-8"); !strings.EqualFold(charset, "utf-8") {
		return 0
	}

	weight := int64(len(body)) / textRatio
	for file := range page.files {
		header, stored := storedHeader(ctx, e, file)
		switch {
		case stored && deflate.Compressible(header.Get("content-type")):
			weight += header.Length() / textRatio
		case stored:
			weight += header.Length()
		}
	}
	return weight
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
	files   map[string]bool // by URL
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
				page.files[file.String()] = true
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
