package crowd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/crowdcache/crowdcache/internal/tools/page"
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
func linksOf(f *file, isPage bool) (urls []string) {
	base, _ := url.Parse(f.url) // It is canonical.
	var links []page.Link
	switch {
	case isPage:
		links = page.MarkupLinks(f.body, base)
	case f.is("text/css"):
		links = page.StyleLinks(string(f.body), base)
	}
	for _, link := range links {
		if !link.Media {
			urls = append(urls, link.URL)
		}
	}
	return urls
}
