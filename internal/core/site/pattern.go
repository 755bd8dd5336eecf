package site

import (
	"errors"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
)

// parts is a canonical URL taken apart. Each part is matched on its own, or a
// star in a host could match "evil.test/?x=" and carry on into the query.
type parts struct {
	scheme, host, path, query string
	hasQuery                  bool
}

func split(url string) (p parts) {
	p.scheme, url, _ = strings.Cut(url, "://")
	url, p.query, p.hasQuery = strings.Cut(url, "?")
	p.host, p.path, _ = strings.Cut(url, "/")
	return p
}

// A pattern is a route's "match": a URL with stars in its path and query, and
// perhaps "*." before its host. Without a "?" it matches whatever the query.
type pattern struct {
	parts
	subdomains bool
}

func parsePattern(text string) (pattern, error) {
	if strings.Contains(text, "#") {
		return pattern{}, errors.New(`remove the "#" part, which origins never see`)
	}
	scheme, rest, _ := strings.Cut(text, "://")
	rest, subdomains := strings.CutPrefix(rest, "*.")
	if host, _, _ := strings.Cut(rest, "/"); strings.Contains(host, "*") {
		return pattern{}, errors.New(`a host may only start with a star, as in "https://*.example.com/*"`)
	}
	url, err := digest.CanonicalURL(scheme+"://"+rest, nil)
	if err != nil {
		return pattern{}, errors.New(err.Error() + `, as in "https://example.com/static/*"`)
	}
	p := pattern{parts: split(url), subdomains: subdomains}
	if hasDotDot(p.path) {
		return pattern{}, errors.New(`write the path without ".."`)
	}
	if strings.ContainsFunc(p.path, func(r rune) bool { return r > '~' }) {
		return pattern{}, errors.New(`percent-encode the path as clients send it, such as "caf%C3%A9" for "café"`)
	}
	return p, nil
}

func (p pattern) matches(url parts) bool {
	host := url.host == p.host
	if p.subdomains {
		host = strings.HasSuffix(url.host, "."+p.host)
	}
	if !host || url.scheme != p.scheme || !glob(p.path, url.path) {
		return false
	}
	return !p.hasQuery || glob(p.query, url.query)
}

// hasDotDot reports whether some origin might find a ".." segment in path.
// "/public/../admin" looks as if it were under "/public/*", and is not.
func hasDotDot(path string) bool {
	if !strings.Contains(path, "..") && !strings.Contains(path, "%") {
		return false
	}
	path = strings.ToLower(path)
	for _, r := range [][2]string{{"%25", "%"}, {"%2e", "."}, {"%2f", "/"}, {"%5c", "/"}, {`\`, "/"}, {"%3b", ";"}} {
		path = strings.ReplaceAll(path, r[0], r[1])
	}
	for segment := range strings.SplitSeq(path, "/") {
		if name, _, _ := strings.Cut(segment, ";"); name == ".." {
			return true
		}
	}
	return false
}

// glob matches s against a pattern in which "*" stands for any run of bytes.
func glob(pattern, s string) bool {
	literal, pattern, star := strings.Cut(pattern, "*")
	s, ok := strings.CutPrefix(s, literal)
	if !star {
		return ok && s == ""
	}
	for ok {
		literal, pattern, star = strings.Cut(pattern, "*")
		if !star {
			return strings.HasSuffix(s, literal)
		}
		_, s, ok = strings.Cut(s, literal)
	}
	return false
}
