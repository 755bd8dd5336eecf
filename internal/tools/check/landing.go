package check

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/crowdcache/crowdcache/internal/tools/page"
)

const maxRedirects = 10

// A MovedError says that a page redirects to another origin.
type MovedError struct {
	From string
	To   *url.URL
}

func (e *MovedError) Error() string {
	return fmt.Sprintf("%s redirects to %s, which is another origin", e.From, e.To)
}

// land follows a page's redirects, and returns the last request.
func (c client) land(ctx context.Context, link string) (*file, error) {
	for range maxRedirects {
		u := canonical(link)
		if u == nil {
			return nil, fmt.Errorf("%q is no http or https URL", link)
		}
		f := c.get(ctx, page.Link{URL: u.String(), Kind: page.Document}, nil)
		link = f.location()
		if link == "" {
			return f, nil
		}
	}
	return nil, fmt.Errorf("%s redirects more than %d times", link, maxRedirects)
}

// requirePage says why a response is not a page, if it is not.
func requirePage(f *file) error {
	contentType := f.header.Get("content-type")
	if contentType == "" {
		contentType = http.DetectContentType(f.text)
	}
	switch {
	case f.err != nil:
		return fmt.Errorf("%s: %w", f.URL, f.err)
	case f.status == http.StatusUnauthorized, f.status == http.StatusForbidden:
		return fmt.Errorf("%s gives the status %d; for a page behind a login, give a HAR", f.URL, f.status)
	case f.status == http.StatusNotFound, f.status == http.StatusGone:
		return fmt.Errorf("%s gives the status %d; give the URL of a page that exists", f.URL, f.status)
	case f.status != http.StatusOK:
		return fmt.Errorf("%s gives the status %d, and no page", f.URL, f.status)
	case !strings.Contains(strings.ToLower(contentType), "html"):
		return fmt.Errorf("%s is %s, and not a page; give the URL of a page that loads it", f.URL, contentType)
	}
	return nil
}
