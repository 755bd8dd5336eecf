package site

import (
	"crypto/ed25519"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
)

// MaxFile bounds the site file, in bytes.
const MaxFile = 1 << 20

const (
	maxMistakes = 20
	maxWaitMs   = 600_000
	maxAge      = 366 * 24 * 60 * 60
	maxCount    = 1_000_000
	maxGroup    = 32
	maxTables   = 256
)

// Values that the errors suggest.
const (
	exampleMatch  = "https://example.com/*"
	exampleRoutes = `[{"match": "` + exampleMatch + `"}]`
	exampleAddr   = "/dns4/n1.example.com/tcp/4001/p2p/ID"
	exampleURL    = "https://n1.example.com"
)

// Parse reads a site file. Its error has a line for each mistake, which starts
// with name. checkBootstrap, unless nil, vets each bootstrap address: only a Go
// peer can, and only a Go peer uses them.
func Parse(name string, data []byte, checkBootstrap func(string) error) (*Site, error) {
	s, mistakes := parse(data, checkBootstrap)
	if len(mistakes) == 0 {
		return s, nil
	}
	slices.SortStableFunc(mistakes, func(a, b *mistake) int { return a.line - b.line })
	var errs []error
	for _, m := range mistakes[:min(len(mistakes), maxMistakes)] {
		m.file = name
		errs = append(errs, m)
	}
	return nil, errors.Join(errs...)
}

func parse(data []byte, checkBootstrap func(string) error) (*Site, []*mistake) {
	if len(data) > MaxFile {
		return nil, []*mistake{{line: 1, text: "the file is over 1 MiB; use fewer routes, with stars in them"}}
	}
	text, err := decodeText(data)
	if err != nil {
		return nil, []*mistake{err}
	}
	if strings.TrimSpace(text) == "" {
		const least = `{"site": "news", "routes": ` + exampleRoutes + `}`
		return nil, []*mistake{{line: 1, text: "the file is empty; start from " + least}}
	}
	root, err := parseJSON(text)
	if err != nil {
		return nil, []*mistake{err}
	}
	d := decoder{checkAddr: checkBootstrap}
	s := d.site(root)
	return s, d.mistakes
}

func (d *decoder) site(v value) *Site {
	s := &Site{
		Shim:      true,
		Consent:   "page",
		Wait:      time.Second,
		LeaseWait: 5 * time.Second,
		Placement: Placement{Replicas: true, GroupSize: 8, Beta: 4},
	}
	var hasHome bool
	var routesAt value
	fields := map[string]func(value){
		"$schema":   func(value) {}, // for editors
		"site":      func(v value) { s.Name = d.string(v, "news", checkName) },
		"keys":      func(v value) { s.Keys = d.keys(v) },
		"bootstrap": func(v value) { s.Bootstrap = d.strings(v, exampleAddr, d.checkMultiaddr) },
		"nodes":     func(v value) { s.Nodes = d.strings(v, exampleURL, checkURL) },
		"placement": func(v value) { d.placement(v, &s.Placement) },
		"strong": func(v value) {
			hasHome = true
			d.strong(v, &s.Strong)
		},
		"waitMs":      func(v value) { s.Wait = d.milliseconds(v, 1, 1000) },
		"leaseWaitMs": func(v value) { s.LeaseWait = d.milliseconds(v, 0, 5000) },
		"routes": func(v value) {
			routesAt = v
			s.Routes = d.routes(v)
		},

		"consent": func(v value) { s.Consent = d.string(v, "ask", oneOf("page", "ask", "granted")) },
		"shim":    func(v value) { s.Shim = d.bool(v) },
		// Only the shim uses this.
		"turn": d.turn,
	}
	d.object(v, fields,
		requiredField{name: "site", example: `"news"`},
		requiredField{name: "routes", example: exampleRoutes})

	switch {
	case hasHome: // Strong routes are allowed, and a site that only caches SQL needs no route.
	case routesAt.kind == kindList && len(s.Routes) == 0:
		d.fail(routesAt, `is empty, so nothing would be shared; add {"match": "`+exampleMatch+`"}`)
	case slices.ContainsFunc(s.Routes, func(r *Route) bool { return r.Strong }):
		missing := value{line: v.line, path: "strong"}
		d.fail(missing, `is missing, and a route is strong; add "strong": {"home": "`+exampleAddr+`"}`)
	}
	return s
}

func (d *decoder) keys(v value) (keys []ed25519.PublicKey) {
	d.strings(v, keyPrefix+"...", func(text string) string {
		key, ok := parseKey(text)
		if !ok {
			// The text is not quoted: it may be the private key.
			return `is not a public key; paste the line that "crowdcache keygen" printed, ` +
				`which starts with "` + keyPrefix + `"`
		}
		keys = append(keys, key)
		return ""
	})
	return keys
}

func (d *decoder) placement(v value, p *Placement) {
	d.object(v, map[string]func(value){
		"landmarks": func(v value) { p.Landmarks = d.strings(v, exampleAddr, d.checkMultiaddr) },
		"replicas":  func(v value) { p.Replicas = d.bool(v) },
		"groupSize": func(v value) { p.GroupSize = d.int(v, 0, maxGroup, 8) },
		"beta":      func(v value) { p.Beta = d.int(v, 0, maxCount, 4) },
		"eviction":  func(v value) { p.LFU = d.string(v, "lru", oneOf("lru", "lfu")) == "lfu" },
	})
}

func (d *decoder) strong(v value, s *Strong) {
	fields := map[string]func(value){
		"home":     func(v value) { s.Home = d.string(v, exampleAddr, d.checkMultiaddr) },
		"edgeKeys": func(v value) { s.EdgeKeys = d.keys(v) },
		"readKeys": func(v value) { s.ReadKeys = d.keys(v) },
		"thresholdMs": func(v value) {
			s.Threshold = d.milliseconds(v, 0, 40)
			s.Fixed = true
		},
	}
	d.object(v, fields, requiredField{name: "home", example: `"` + exampleAddr + `"`})
}

func (d *decoder) turn(v value) {
	const example = "turn:turn.example.com:3478"
	checkTURN := func(url string) string {
		ok := strings.HasPrefix(url, "turn:") || strings.HasPrefix(url, "turns:")
		return unless(ok, url, `write a URL such as "`+example+`"`)
	}
	text := func(v value) { d.expect(v, kindString, `"secret"`) }
	fields := map[string]func(value){
		"urls":       func(v value) { d.strings(v, example, checkTURN) },
		"username":   text,
		"credential": text,
	}
	d.object(v, fields,
		requiredField{name: "urls", example: `["` + example + `"]`},
		requiredField{name: "username", example: `"name"`},
		requiredField{name: "credential", example: `"secret"`})
}

func (d *decoder) routes(v value) (routes []*Route) {
	if !d.expect(v, kindList, exampleRoutes) {
		return nil
	}
	var forImages []*Route
	for _, item := range v.items {
		if r := d.route(item); r.Images {
			forImages = append(forImages, r)
		} else {
			routes = append(routes, r)
		}
	}
	return append(routes, forImages...)
}

func (d *decoder) route(v value) *Route {
	r := &Route{Methods: []string{"GET", "HEAD"}, Serves: 20, Reshare: true, Heuristic: true, Slices: true, Referer: true, Upper: 20}
	var lowerAt, tablesAt value
	fields := map[string]func(value){
		"match":        func(v value) { r.Match, r.pattern = d.match(v) },
		"methods":      func(v value) { r.Methods = d.methods(v) },
		"cookies":      func(v value) { r.Cookies = d.strings(v, "lang", checkToken) },
		"headers":      func(v value) { r.Headers = lower(d.strings(v, "Accept-Language", checkHeader)) },
		"forward":      func(v value) { r.Forward = lower(d.strings(v, "X-Api-Key", checkForwarded)) },
		"ignoreParams": func(v value) { r.IgnoreParams = d.strings(v, "utm_*", checkParam) },
		"serves":       func(v value) { r.Serves = d.int(v, 1, maxCount, 20) },
		"upper":        func(v value) { r.Upper = d.int(v, 0, maxCount, 20) },
		"bypass":       func(v value) { r.Bypass = d.bool(v) },
		"reshare":      func(v value) { r.Reshare = d.bool(v) },
		"trust":        func(v value) { r.Members = d.string(v, "signed", oneOf("signed", "members")) == "members" },
		"consistency":  func(v value) { r.Strong = d.string(v, "strong", oneOf("expiry", "strong")) == "strong" },
		"nodes":        func(v value) { r.Nodes = d.routeNodes(v) },
		"maxAge": func(v value) {
			r.MaxAge = time.Duration(d.int(v, 0, maxAge, 60)) * time.Second
			r.Heuristic = false
		},
		"pageMaxAge":    func(v value) { r.PageMaxAge = time.Duration(d.int(v, 0, maxAge, 30)) * time.Second },
		"bypassCookies": func(v value) { r.BypassCookies = d.strings(v, "session*", checkCookiePattern) },
		"ignoreCookies": func(v value) { r.IgnoreCookies = d.strings(v, "_ga*", checkCookiePattern) },
		"staleIfError":  func(v value) { r.StaleIfError = time.Duration(d.int(v, 0, maxAge, 3600)) * time.Second },
		"referer":       func(v value) { r.Referer = d.bool(v) },
		"images":        func(v value) { r.Images = d.bool(v) },
		"slices":        func(v value) { r.Slices = d.bool(v) },
		"responseHeaders": func(v value) {
			r.ResponseHeaders = lower(d.strings(v, "X-Next-Cursor", checkResponseHeader))
		},
		"lower": func(v value) {
			lowerAt = v
			r.Lower = d.int(v, 1, maxCount, 2)
		},
		"tables": func(v value) {
			tablesAt = v
			r.Tables = d.strings(v, "orders", checkToken)
		},
	}
	d.object(v, fields, requiredField{name: "match", example: `"` + exampleMatch + `"`})
	r.ID = routeID(r.Match)

	if len(r.Tables) > 0 && !r.Strong {
		d.fail(tablesAt, `means nothing on this route; add "consistency": "strong", or remove it`)
	} else if len(r.Tables) > maxTables {
		d.fail(tablesAt, "has over "+strconv.Itoa(maxTables)+" names; leave it out, which stands for all")
	}
	if r.Lower == 0 {
		r.Lower = max(r.Upper/10, 1)
	} else if r.Upper > 0 && r.Lower > r.Upper {
		d.fail(lowerAt, `is above "upper", `+strconv.Itoa(r.Upper)+
			", so a replica would be dropped as it is taken; lower it, or raise that")
	}
	return r
}

func (d *decoder) match(v value) (text string, p pattern) {
	text = d.string(v, exampleMatch, func(text string) string {
		var err error
		p, err = parsePattern(text)
		return problem(text, err)
	})
	return text, p
}

func (d *decoder) methods(v value) []string {
	if v.kind == kindList && len(v.items) == 0 {
		d.fail(v, `is empty; list "GET", or leave the field out`)
	}
	return d.strings(v, "GET", oneOf("GET", "HEAD", "POST"))
}

func (d *decoder) routeNodes(v value) []string {
	nodes := d.strings(v, exampleURL, func(node string) string { return problem(node, CheckNode(node, d.checkAddr)) })
	for i, node := range nodes {
		nodes[i] = strings.TrimRight(node, "/")
	}
	return nodes
}
