package crowd

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/gateway/nethttp"
	"github.com/crowdcache/crowdcache/internal/tools/sitefile"
)

// unshared returns a note on each reason for which a node in front would not share a part of the first page.
func (c *Content) unshared() (notes []string) {
	anyKey := site.FormatKey(make([]byte, 32))
	parsed, err := site.Parse("", sitefile.Front(c.Origin()+"/", anyKey), nil)
	if err != nil {
		return nil // The run will say why.
	}
	page, urls := c.pages[0], map[policy.Reason][]string{}
	for _, url := range append([]string{page.URL}, page.Files...) {
		q, reason := policy.Match(parsed, &policy.Request{Method: "GET", URL: url})
		if reason == "" {
			_, reason = q.Describe(200, nethttp.Lower(c.files[c.target(url)].header), time.Now(), time.Now())
		}
		if reason != "" {
			urls[reason] = append(urls[reason], url)
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(urls)) {
		count := english.Plural(len(urls[reason]), "file", "")
		notes = append(notes, fmt.Sprintf("Not shared (%s): %s, such as %s", reason, count, urls[reason][0]))
	}
	return notes
}
