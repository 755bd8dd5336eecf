package inject

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
)

// A Policy is a page's Content-Security-Policies. Each of them must admit what the page loads.
type Policy []directives

// directives has each directive's values, by its name.
type directives map[string][]string

// ParsePolicy reads the values of Content-Security-Policy fields (CSP Level 3, section 2.2).
func ParsePolicy(fields []string) Policy {
	var p Policy
	for _, field := range fields {
		for text := range strings.SplitSeq(field, ",") {
			p = append(p, parseDirectives(text))
		}
	}
	return p
}

func parseDirectives(text string) directives {
	d := directives{}
	for directive := range strings.SplitSeq(text, ";") {
		words := strings.Fields(directive)
		if len(words) > 0 && !d.has(strings.ToLower(words[0])) {
			d[strings.ToLower(words[0])] = words[1:]
		}
	}
	return d
}

func (d directives) has(name string) bool {
	_, ok := d[name]
	return ok
}

// first returns the first of the named directives that is there. With none, everything is allowed.
func (d directives) first(names ...string) (name string, sources []string) {
	for _, name := range names {
		if d.has(name) {
			return name, d[name]
		}
	}
	return "", []string{"*"}
}

func (d directives) scripts() (name string, sources []string) {
	return d.first("script-src-elem", "script-src", "default-src")
}

// Nonce returns the nonce that a script element needs, or "".
func (p Policy) Nonce() string {
	for _, d := range p {
		_, sources := d.scripts()
		for _, source := range sources {
			if nonce, ok := strings.CutPrefix(source, "'nonce-"); ok {
				return strings.TrimSuffix(nonce, "'")
			}
		}
	}
	return ""
}

// RequiresTrustedTypes reports whether the page's scripts may not write HTML from a string.
func (p Policy) RequiresTrustedTypes() bool {
	return slices.ContainsFunc(p, func(d directives) bool { return d.has("require-trusted-types-for") })
}

// RefusesTrustedType reports whether the shim needs its Trusted Types policy, and may not make it.
func (p Policy) RefusesTrustedType() bool {
	return p.RequiresTrustedTypes() && slices.ContainsFunc(p, func(d directives) bool {
		names, restricted := d["trusted-types"]
		return restricted && !slices.Contains(names, "crowdcache") && !slices.Contains(names, "*")
	})
}

// Refusing returns the directive that keeps a page from a URL, or "". Of those named, the first that is there applies.
// A worker that a trusted script starts is not refused under 'strict-dynamic'.
func (p Policy) Refusing(page, target *url.URL, names ...string) string {
	for _, d := range p {
		name, sources := d.first(names...)
		inherited := names[0] == "worker-src" && hasKeyword(sources, "'strict-dynamic'")
		if !inherited && !admits(seenFrom(page, target, sources), target, target.Path) {
			return name
		}
	}
	return ""
}

// RefusingScript returns the directive that keeps a page's or a worker's scripts from loading another, or "".
func (p Policy) RefusingScript(page, script *url.URL) string {
	for _, d := range p {
		name, sources := d.scripts()
		if !hasKeyword(sources, "'strict-dynamic'") && !admits(seenFrom(page, script, sources), script, script.Path) {
			return name
		}
	}
	return ""
}

// Distrusting returns the directive whose 'strict-dynamic' blocks a script element with these attributes, or "".
func (p Policy) Distrusting(nonce, integrity string) string {
	hashes := strings.Fields(integrity)
	for _, d := range p {
		name, sources := d.scripts()
		isUnlisted := func(hash string) bool { return !slices.Contains(sources, "'"+hash+"'") }
		hasHashes := len(hashes) > 0 && !slices.ContainsFunc(hashes, isUnlisted)
		hasNonce := slices.Contains(sources, "'nonce-"+nonce+"'")
		if hasKeyword(sources, "'strict-dynamic'") && !hasNonce && !hasHashes {
			return name
		}
	}
	return ""
}

// Sandboxes reports whether the page may not run scripts as its own origin.
func (p Policy) Sandboxes() bool {
	return slices.ContainsFunc(p, func(d directives) bool {
		flags, sandboxed := d["sandbox"]
		runsAsSite := hasKeyword(flags, "allow-scripts") && hasKeyword(flags, "allow-same-origin")
		return sandboxed && !runsAsSite
	})
}

// seenFrom returns a page's sources as they apply to a target, which may be on another origin.
func seenFrom(page, target *url.URL, sources []string) (applying []string) {
	isOwn := strings.Replace(target.Scheme, "ws", "http", 1) == page.Scheme && target.Host == page.Host
	for _, source := range sources {
		isHost := source != "*" && !strings.HasPrefix(source, "'") && !strings.HasSuffix(source, ":")
		if isHost && !strings.Contains(source, "://") {
			source = page.Scheme + "://" + source
		}
		if isOwn || !strings.EqualFold(source, "'self'") {
			applying = append(applying, source)
		}
	}
	return applying
}

// objection says why the shim cannot run under the policy, and how to mend that. It returns "" if it can.
func (p Policy) objection(tag Tag) string {
	nonce := p.Nonce()
	for _, d := range p {
		name, sources := d.scripts()
		// Under 'strict-dynamic' only a nonce admits the tag, and all that it loads is then trusted.
		if hasKeyword(sources, "'strict-dynamic'") {
			if !slices.Contains(sources, "'nonce-"+nonce+"'") {
				return "its " + name + " has 'strict-dynamic' and no nonce for the tag; add a nonce"
			}
		} else if !admits(sources, tag.Site, tag.Files) {
			return "its " + name + " does not admit the site's own scripts; add 'self'"
		}

		name, sources = d.first("worker-src", "child-src", "script-src", "default-src")
		inherited := hasKeyword(sources, "'strict-dynamic'") && name != "worker-src" && name != "child-src"
		if !inherited && !admits(sources, tag.Site, tag.Worker) {
			return "its " + name + " does not admit a service worker; add worker-src 'self'"
		}

		name, sources = d.first("connect-src", "default-src")
		if !admits(sources, tag.Site, tag.Files) {
			return "its " + name + " does not admit requests to the site; add connect-src 'self'"
		}

		if p.RefusesTrustedType() {
			return "its trusted-types does not list the shim's policy; add crowdcache"
		}
		if p.Sandboxes() {
			return "it has a sandbox without allow-scripts and allow-same-origin"
		}
	}
	return ""
}

func hasKeyword(sources []string, keyword string) bool {
	return slices.ContainsFunc(sources, func(source string) bool { return strings.EqualFold(source, keyword) })
}

// admits reports whether a source list matches a path on the page's own origin (section 6.7.2).
func admits(sources []string, site *url.URL, path string) bool {
	return slices.ContainsFunc(sources, func(source string) bool {
		lower := strings.ToLower(source)
		switch {
		case lower == "*", lower == "'self'":
			return true
		case strings.HasSuffix(lower, ":"):
			return coversScheme(strings.TrimSuffix(lower, ":"), site.Scheme)
		case strings.HasPrefix(lower, "'"):
			return false
		}
		return matchesHostSource(source, site, path)
	})
}

// coversScheme reports whether a scheme is a source's own, or the secure form of that.
func coversScheme(source, scheme string) bool { return scheme == source || scheme == source+"s" }

func matchesHostSource(source string, site *url.URL, path string) bool {
	scheme, rest, hasScheme := strings.Cut(source, "://")
	if !hasScheme {
		scheme, rest = site.Scheme, source
	}
	authority, sourcePath, _ := strings.Cut(rest, "/")
	host, port, _ := strings.Cut(strings.ToLower(authority), ":")
	siteHost := strings.ToLower(site.Hostname())
	sourcePath = "/" + sourcePath
	defaultPort := map[string]string{"http": "80", "https": "443", "ws": "80", "wss": "443"}[site.Scheme]

	schemeMatches := coversScheme(strings.ToLower(scheme), site.Scheme)
	hostMatches := host == siteHost || strings.HasPrefix(host, "*") && strings.HasSuffix(siteHost, host[1:])
	portMatches := port == "*" || cmp.Or(port, defaultPort) == cmp.Or(site.Port(), defaultPort)
	pathMatches := sourcePath == path || strings.HasSuffix(sourcePath, "/") && strings.HasPrefix(path, sourcePath)
	return schemeMatches && hostMatches && portMatches && pathMatches
}
