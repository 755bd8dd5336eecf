package policy

import (
	"encoding/base64"
	"errors"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// A purge names a target: a URL or a tag, hashed. An FMD shows all its targets, so a node
// that has only ever seen its key can tell whether a purge covers it.

// urlField has the target of an FMD's URL, where that is not the FMD's key. It reaches no caller.
const urlField = "crowdcache-url"

// URLTarget returns the target of all the responses for a URL, whatever their cookies,
// headers and request bodies.
func URLTarget(s *site.Site, url string) (digest.Key, error) {
	whole, err := digest.CanonicalURL(url, nil)
	if err != nil {
		return digest.Key{}, err
	}
	route := s.Route(whole)
	if route == nil {
		return digest.Key{}, errors.New("no route of the site file matches it, so no peer has it; " +
			"write the origin's URL, as the routes do")
	}
	url, _ = digest.CanonicalURL(whole, route.Ignores) // whole is valid
	return urlTarget(s.Name, url), nil
}

func urlTarget(site, url string) digest.Key {
	return digest.Query{Method: "GET", URL: equivalent(url)}.Key(site)
}

// TagTarget returns the target of the responses that have a tag in their Surrogate-Key.
func TagTarget(tag string) (digest.Key, error) {
	if tag == "" || strings.ContainsFunc(tag, separatesTags) {
		return digest.Key{}, errors.New("a tag is one word, with no space or comma")
	}
	return tagTarget(tag), nil
}

func tagTarget(tag string) digest.Key { return digest.Query{Method: "TAG", URL: tag}.Key("") }

// Targets returns the targets that cover an FMD.
func Targets(f *fmd.FMD) []digest.Key {
	targets := []digest.Key{f.Key}
	if url, _ := base64.RawURLEncoding.DecodeString(Header(f.Header).Get(urlField)); len(url) == len(f.Key) {
		targets[0] = digest.Key(url)
	}
	for _, line := range f.Header["surrogate-key"] {
		for tag := range strings.FieldsFuncSeq(line, separatesTags) {
			targets = append(targets, tagTarget(tag))
		}
	}
	return targets
}

// separatesTags reports whether a character ends a tag. A comma does too, as a proxy may
// join two lines of the field with one.
func separatesTags(r rune) bool { return r == ' ' || r == '\t' || r == ',' }

// SetKey gives a new FMD the key that it is kept under: the query's, or a variant's.
func (q *Query) SetKey(f *fmd.FMD, key digest.Key) {
	f.Key = key
	if target := urlTarget(q.site, q.Fetch.URL); target != key {
		Header(f.Header).Set(urlField, base64.RawURLEncoding.EncodeToString(target[:]))
	}
}
