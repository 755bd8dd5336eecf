// Package site reads the site file and matches URLs to its routes.
//
// Go peers and browsers must read that file alike, so the package runs in both,
// and has a JSON reader of its own: encoding/json is too large for the browser,
// and cannot say on which line a field stands.
package site

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/digest"
)

// A Site is a parsed site file. It is read-only, and so safe for concurrent use.
type Site struct {
	Name      string
	Keys      []ed25519.PublicKey
	Bootstrap []string // multiaddrs
	Nodes     []string // URLs at which browsers reach nodes

	// Wait is the longest that the swarm may delay a request, and LeaseWait the
	// longest while another peer is fetching the same key.
	Wait, LeaseWait time.Duration
	// Shim is false if browsers are to stay out. Consent says who asks them: "page", "ask" or "granted".
	Shim    bool
	Consent string

	Placement Placement
	Strong    Strong
	Routes    []*Route
}

// Strong says where the home of the strong reads is, if there is one.
type Strong struct {
	Home string // a multiaddr
	// Threshold is the longest round trip to a synchronous edge, if Fixed.
	Threshold time.Duration
	Fixed     bool
	// EdgeKeys make their holders edges, and nothing else. ReadKeys do so for reading alone.
	EdgeKeys, ReadKeys []ed25519.PublicKey
}

// Placement says how nodes put copies where the demand is.
type Placement struct {
	Landmarks []string // multiaddrs
	Replicas  bool
	GroupSize int
	// Beta is how often in a minute a node with a full store reads an object from its
	// group before it keeps a copy too.
	Beta int
	LFU  bool
}

// A Route says which requests are shared, and how.
type Route struct {
	Match        string
	Methods      []string
	Cookies      []string
	Headers      []string // in lower case
	Forward      []string // in lower case, or "*"
	IgnoreParams []string
	MaxAge       time.Duration // the lifetime where the origin states none
	Heuristic    bool          // no MaxAge is given, so Last-Modified may suggest one
	// PageMaxAge, unless zero, is the lifetime of HTML that states none, and the least
	// of a style sheet, script, image or font that states none.
	PageMaxAge time.Duration
	// StaleIfError is how long past its expiry a copy from any peer may answer while the origin fails.
	StaleIfError time.Duration
	// ResponseHeaders, in lower case, go to other peers besides the usual ones.
	ResponseHeaders []string
	// Slices is false if large files are to be shared whole.
	Slices bool
	// Images keeps the route to requests for images, and has it yield to every other route.
	Images bool
	// Referer has a witness name the site to a third party, as a browser would.
	Referer bool
	// A request passes untouched if it has one of BypassCookies that is not one of IgnoreCookies.
	BypassCookies, IgnoreCookies []string
	Serves                       int
	Reshare                      bool
	Members                      bool // any peer's word will do
	Bypass                       bool // what it matches counts as matching no route
	// Nodes is the set that is to serve the route, by URL or multiaddr.
	Nodes []string
	// Strong keeps the route from the swarm, for the site's edges to cache. Tables are those
	// that its requests read and write; none means all.
	Strong bool
	Tables []string
	// A node takes a replica above Upper requests in a window, unless that is zero, and
	// drops it below Lower.
	Upper, Lower int
	// ID stands for Match between nodes, which see keys and no URLs. It is never zero.
	ID int

	pattern pattern
}

// Replicated returns the route with an ID if it has replicas, or else nil.
func (s *Site) Replicated(id int) *Route {
	if r := s.RouteByID(id); r != nil && s.Placement.Replicas && r.Upper > 0 && r.Reshare {
		return r
	}
	return nil
}

// RouteByID returns the route with an ID if the swarm shares it, or else nil.
func (s *Site) RouteByID(id int) *Route {
	for _, r := range s.Routes {
		if r.ID == id && !r.Bypass && !r.Strong {
			return r
		}
	}
	return nil
}

// SetID returns the route's ID if it has a set of nodes, or else 0.
func (r *Route) SetID() int {
	if len(r.Nodes) == 0 {
		return 0
	}
	return r.ID
}

// IsURL reports whether one of a route's nodes is given by its URL, and not its multiaddr.
func IsURL(node string) bool { return !strings.HasPrefix(node, "/") }

func routeID(match string) int {
	sum := sha256.Sum256([]byte(match))
	return int(binary.BigEndian.Uint32(sum[:])>>2) + 1
}

// Route returns the first route that matches a canonical URL, or nil.
func (s *Site) Route(url string) *Route {
	target := split(url)
	if hasDotDot(target.path) {
		return nil
	}
	for _, r := range s.Routes {
		if r.pattern.matches(target) {
			if r.Bypass {
				break
			}
			return r
		}
	}
	return nil
}

// NamesHost reports whether some route has a canonical URL's very host and port, and
// not just a star that fits it.
func (s *Site) NamesHost(url string) bool {
	host := split(url).host
	return slices.ContainsFunc(s.Routes, func(r *Route) bool {
		return !r.Bypass && !r.pattern.subdomains && r.pattern.host == host
	})
}

// Referer returns what a page of the site tells a third party's canonical URL of itself. It is empty
// for the site's own URLs, and if the site is not named after its host.
func (s *Site) Referer(url string) string {
	host, _, _ := strings.Cut(s.Name, "/")
	canonical, err := digest.CanonicalURL("https://"+host+"/", nil)
	if err != nil || !strings.ContainsAny(host, ".:") || split(url).host == split(canonical).host {
		return ""
	}
	for _, r := range s.Routes {
		if r.pattern.host == host {
			return r.pattern.scheme + "://" + host + "/"
		}
	}
	return canonical
}

// Ignores reports whether the route leaves the named parameter out of the key.
func (r *Route) Ignores(param string) bool {
	return slices.ContainsFunc(r.IgnoreParams, func(p string) bool { return glob(p, param) })
}

// BypassedBy reports whether a request with the named cookie passes the route untouched.
func (r *Route) BypassedBy(cookie string) bool {
	matches := func(pattern string) bool { return glob(pattern, cookie) }
	return slices.ContainsFunc(r.BypassCookies, matches) && !slices.ContainsFunc(r.IgnoreCookies, matches)
}

// HasKey reports whether key is one of the site's.
func (s *Site) HasKey(key ed25519.PublicKey) bool { return hasKey(s.Keys, key) }

// AdmitsEdge reports whether a key's holder may be an edge.
func (s *Site) AdmitsEdge(key ed25519.PublicKey) bool {
	return s.HasKey(key) || hasKey(s.Strong.EdgeKeys, key) || s.OnlyReads(key)
}

// OnlyReads reports whether a key's holder may be an edge that reads, and not one that writes.
func (s *Site) OnlyReads(key ed25519.PublicKey) bool { return hasKey(s.Strong.ReadKeys, key) }

func hasKey(keys []ed25519.PublicKey, key ed25519.PublicKey) bool {
	return slices.ContainsFunc(keys, func(k ed25519.PublicKey) bool { return k.Equal(key) })
}

// TrustsMembers reports whether any route takes any peer's word.
func (s *Site) TrustsMembers() bool {
	return slices.ContainsFunc(s.Routes, func(r *Route) bool { return r.Members })
}

// MostServes returns the highest serve count of any route.
func (s *Site) MostServes() (most int) {
	for _, r := range s.Routes {
		most = max(most, r.Serves)
	}
	return most
}

// MostStale returns the longest staleIfError of any route. Nodes see keys and no URLs, so they keep
// every listing for that long.
func (s *Site) MostStale() (most time.Duration) {
	for _, r := range s.Routes {
		most = max(most, r.StaleIfError)
	}
	return most
}

// HedgeDelay is how long a peer may be silent before another is asked as well.
func (s *Site) HedgeDelay() time.Duration { return s.Wait / 4 }

// LeaseTerm is how long a fetch lease lasts without renewal. It is short enough
// for a successor to finish while the other peers are still waiting.
func (s *Site) LeaseTerm() time.Duration {
	return min(max(s.LeaseWait/4, 250*time.Millisecond), 5*time.Second)
}

const keyPrefix = "ed25519:"

// FormatKey returns a public key as the site file lists it.
func FormatKey(key ed25519.PublicKey) string {
	return keyPrefix + base64.RawURLEncoding.EncodeToString(key)
}

func parseKey(text string) (ed25519.PublicKey, bool) {
	text, ok := strings.CutPrefix(text, keyPrefix)
	key, err := base64.RawURLEncoding.DecodeString(text)
	return key, ok && err == nil && len(key) == ed25519.PublicKeySize
}

// Reserved reports whether a request header, named in lower case, can be
// neither in a key nor forwarded: it is personal, concerns one connection, or
// asks for less than the whole decoded body.
func Reserved(name string) bool {
	switch name {
	case "authorization", "cookie", "host", "content-length", "content-encoding", "expect",
		"accept-encoding", "range", "if-range",
		"if-match", "if-none-match", "if-modified-since", "if-unmodified-since":
		return true
	}
	return HopByHop(name) || strings.HasPrefix(name, "crowdcache-")
}

// Untravelling reports whether a response header, named in lower case, can never go to another peer:
// it is personal, acts on the client, or is about one message.
func Untravelling(name string) bool {
	switch name {
	case "set-cookie", "set-cookie2", "clear-site-data", "authentication-info", "www-authenticate", "alt-svc",
		"age", "date", "cache-status", "content-encoding", "content-length", "content-range":
		return true
	}
	return HopByHop(name) || strings.HasPrefix(name, "crowdcache-")
}

// HopByHop reports whether a header, named in lower case, always concerns one
// connection (RFC 9110, section 7.6.1; RFC 9111, section 3.1).
func HopByHop(name string) bool {
	switch name {
	case "connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade",
		"proxy-connection", "proxy-authenticate", "proxy-authentication-info", "proxy-authorization":
		return true
	}
	return false
}
