package crowd

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"golang.org/x/net/html"

	"github.com/crowdcache/crowdcache/internal/gateway/inject"
)

const (
	downloadTimeout = 30 * time.Second
	maxRedirects    = 10
)

// download fetches a page once, and each of its site's files that its markup and its style sheets name.
func download(ctx context.Context, pageURL string) (*Content, error) {
	client := &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment}, Timeout: downloadTimeout, CheckRedirect: stayAtHost}
	defer client.CloseIdleConnections()
	var r recording
	if err := r.fetch(ctx, client, pageURL); err != nil {
		return nil, fmt.Errorf("--url: %w", err)
	}
	seen := map[string]bool{}
	for i := 0; i < len(r.files); i++ { //nolint:intrange // The files grow meanwhile.
		for _, link := range linksOf(r.files[i], i == 0) {
			if seen[link] {
				continue
			}
			seen[link] = true
			err := r.fetch(ctx, client, link)
			if errors.Is(err, errNoFile) {
				r.failed++
			} else if err != nil {
				return nil, fmt.Errorf("--url: %w", err)
			}
		}
	}
	return r.content("The page was fetched once, with what its markup and style sheets name. For what scripts load, use --har.")
}

var errNoFile = errors.New("there is no file")

// stayAtHost follows a redirect only to the host that the user has named.
func stayAtHost(next *http.Request, earlier []*http.Request) error {
	if next.URL.Hostname() != earlier[0].URL.Hostname() || len(earlier) > maxRedirects {
		return http.ErrUseLastResponse
	}
	return nil
}

func (r *recording) fetch(ctx context.Context, client *http.Client, link string) error {
	link, wanted := r.wants(link)
	if !wanted {
		return nil
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, link, nil)
	if err != nil {
		return err
	}
	if len(r.files) == 0 {
		req.Header.Set("Accept", "text/html")
	}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if to := resp.Header.Get("Location"); resp.StatusCode/100 == 3 {
		return fmt.Errorf("%w: %s redirects to %s; give that URL", errNoFile, link, to)
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%w: %s gives %s", errNoFile, link, resp.Status)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxPageSize+1))
	if err != nil {
		return fmt.Errorf("%s: %w", link, err)
	}
	if len(r.files) == 0 {
		link, _ = r.wants(resp.Request.URL.String())
	}
	return r.add(link, resp.Header, body)
}

// linksOf returns the URLs that a page or a style sheet has a browser load.
func linksOf(f *file, isPage bool) (links []string) {
	base, _ := url.Parse(f.url) // It is canonical.
	var references []string
	switch {
	case isPage:
		references, base = markupReferences(f.body, base)
	case f.is("text/css"):
		references = styleReferences(string(f.body))
	}
	for _, reference := range references {
		reference = strings.TrimSpace(reference)
		if link, err := base.Parse(reference); err == nil && reference != "" {
			links = append(links, link.String())
		}
	}
	return links
}

// markupReferences also returns what the references are relative to.
func markupReferences(markup []byte, page *url.URL) (references []string, base *url.URL) {
	root, _ := html.Parse(bytes.NewReader(markup)) // Memory does not fail.
	if root == nil {
		return nil, page
	}
	for n := range root.Descendants() {
		if n.Type != html.ElementNode {
			continue
		}
		attribute := func(name string) string { return inject.Attribute(html.Token{Attr: n.Attr}, name) }
		references = append(references, styleReferences(attribute("style"))...)
		switch n.Data {
		case "base":
			stated, _ := page.Parse(attribute("href")) // Nonsense means none.
			base = cmp.Or(base, stated)
		case "script":
			references = append(references, attribute("src"))
		case "video":
			references = append(references, attribute("poster"))
		case "img":
			candidate, _, _ := strings.Cut(strings.TrimSpace(attribute("srcset")), " ")
			references = append(references, cmp.Or(attribute("src"), strings.TrimSuffix(candidate, ",")))
		case "link":
			if relation := strings.ToLower(attribute("rel")); strings.Contains(relation, "stylesheet") || strings.Contains(relation, "preload") {
				references = append(references, attribute("href"))
			}
		case "style":
			if n.FirstChild != nil {
				references = append(references, styleReferences(n.FirstChild.Data)...)
			}
		}
	}
	return references, cmp.Or(base, page)
}

// styleReferences returns the first URL of each declaration or import. Any others are usually the same font in older formats.
func styleReferences(css string) (references []string) {
	if !strings.Contains(css, "url(") && !strings.Contains(css, "@import") {
		return nil
	}
	for _, found := range regexp.MustCompile(`(?:url\(\s*["']?|@import\s*["'])([^"')]+)[^;}]*`).FindAllStringSubmatch(css, -1) {
		references = append(references, found[1])
	}
	return references
}
