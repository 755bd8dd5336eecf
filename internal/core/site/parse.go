package site

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/crowdcache/crowdcache/digest"
)

// MaxFile bounds the site file, in bytes.
const MaxFile = 1 << 20

const (
	maxMistakes  = 20
	maxWaitMs    = 600_000
	maxAge       = 366 * 24 * 60 * 60
	maxCount     = 1_000_000
	maxGroup     = 32
	maxTables    = 256
	exampleMatch = "https://example.com/*"
	alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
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
		const least = `{"site": "news", "routes": [{"match": "` + exampleMatch + `"}]}`
		return nil, []*mistake{{line: 1, text: "the file is empty; start from " + least}}
	}
	root, err := parseJSON(text)
	if err != nil {
		return nil, []*mistake{err}
	}
	var d decoder
	s := d.site(root, checkBootstrap)
	return s, d.mistakes
}

func (d *decoder) site(v value, checkBootstrap func(string) error) *Site {
	s := &Site{Wait: time.Second, LeaseWait: 5 * time.Second, Placement: Placement{Replicas: true, GroupSize: 8, Beta: 4}}
	const exampleNode = "/dns4/n1.example.com/tcp/4001/p2p/ID"
	checkNode := func(addr string) string {
		if checkBootstrap == nil {
			return ""
		}
		return problem(addr, checkBootstrap(addr))
	}
	nodes := func(v value) []string { return d.strings(v, exampleNode, checkNode) }
	var hasHome bool
	var routesAt value
	d.object(v, map[string]func(value){
		"$schema": func(value) {}, // for editors
		"site":    func(v value) { s.Name = d.string(v, "news", checkName) },
		"keys": func(v value) {
			d.strings(v, keyPrefix+"...", func(text string) string {
				key, ok := parseKey(text)
				s.Keys = append(s.Keys, key)
				// The text is not quoted: it may be the private key.
				if !ok {
					return `is not a public key; paste the line that "crowdcache keygen" printed, which starts with "` + keyPrefix + `"`
				}
				return ""
			})
		},
		"bootstrap": func(v value) { s.Bootstrap = nodes(v) },
		"placement": func(v value) {
			p := &s.Placement
			d.object(v, map[string]func(value){
				"landmarks": func(v value) { p.Landmarks = nodes(v) },
				"replicas":  func(v value) { p.Replicas = d.bool(v) },
				"groupSize": func(v value) { p.GroupSize = d.int(v, 0, maxGroup, 8) },
				"beta":      func(v value) { p.Beta = d.int(v, 0, maxCount, 4) },
				"eviction":  func(v value) { p.LFU = d.string(v, "lru", oneOf("lru", "lfu")) == "lfu" },
			})
		},
		"strong": func(v value) {
			hasHome = true
			d.object(v, map[string]func(value){
				"home": func(v value) { s.Strong.Home = d.string(v, exampleNode, checkNode) },
				"thresholdMs": func(v value) {
					s.Strong.Threshold, s.Strong.Fixed = time.Duration(d.int(v, 0, maxWaitMs, 40))*time.Millisecond, true
				},
			}, [2]string{"home", `"` + exampleNode + `"`})
		},
		"nodes": func(v value) {
			s.Nodes = d.strings(v, "https://n1.example.com", func(url string) string {
				_, err := digest.CanonicalURL(url, nil)
				return problem(url, err)
			})
		},
		// The shim's loader reads these three for itself.
		"consent":     func(v value) { d.string(v, "ask", oneOf("page", "ask", "granted")) },
		"shim":        func(v value) { d.bool(v) },
		"turn":        d.turn,
		"waitMs":      func(v value) { s.Wait = time.Duration(d.int(v, 1, maxWaitMs, 1000)) * time.Millisecond },
		"leaseWaitMs": func(v value) { s.LeaseWait = time.Duration(d.int(v, 0, maxWaitMs, 5000)) * time.Millisecond },
		"routes": func(v value) {
			if !d.is(v, kindList, `[{"match": "`+exampleMatch+`"}]`) {
				return
			}
			routesAt = v
			for _, item := range v.items {
				s.Routes = append(s.Routes, d.route(item, checkBootstrap))
			}
		},
	}, [2]string{"site", `"news"`}, [2]string{"routes", `[{"match": "` + exampleMatch + `"}]`})
	if routesAt.kind == kindList && len(s.Routes) == 0 && !hasHome {
		d.fail(routesAt, `is empty, so nothing would be shared; add {"match": "`+exampleMatch+`"}`)
	} else if slices.ContainsFunc(s.Routes, func(r *Route) bool { return r.Strong }) && !hasHome {
		d.fail(value{line: v.line, path: "strong"}, `is missing, and a route is strong; add "strong": {"home": "`+exampleNode+`"}`)
	}
	return s
}

func (d *decoder) route(v value, checkAddr func(string) error) *Route {
	r := &Route{Methods: []string{"GET", "HEAD"}, Serves: 20, Reshare: true, Heuristic: true, Upper: 20}
	var lowerAt, tablesAt value
	d.object(v, map[string]func(value){
		"match": func(v value) {
			r.Match = d.string(v, exampleMatch, func(text string) string {
				var err error
				r.pattern, err = parsePattern(text)
				return problem(text, err)
			})
		},
		"methods": func(v value) {
			r.Methods = d.strings(v, "GET", oneOf("GET", "HEAD", "POST"))
			if v.kind == kindList && len(v.items) == 0 {
				d.fail(v, `is empty; list "GET", or leave the field out`)
			}
		},
		"cookies": func(v value) { r.Cookies = d.strings(v, "lang", checkToken) },
		"headers": func(v value) { r.Headers = lower(d.strings(v, "Accept-Language", checkHeader)) },
		"forward": func(v value) {
			r.Forward = lower(d.strings(v, "X-Api-Key", func(name string) string {
				if name == "*" {
					return ""
				}
				return checkHeader(name)
			}))
		},
		"ignoreParams": func(v value) {
			r.IgnoreParams = d.strings(v, "utm_*", func(name string) string {
				return unless(name != "" && !strings.ContainsAny(name, "&=?# "), name, `write one parameter's name, such as "utm_*"`)
			})
		},
		"maxAge":  func(v value) { r.MaxAge, r.Heuristic = time.Duration(d.int(v, 0, maxAge, 60))*time.Second, false },
		"serves":  func(v value) { r.Serves = d.int(v, 1, maxCount, 20) },
		"upper":   func(v value) { r.Upper = d.int(v, 0, maxCount, 20) },
		"lower":   func(v value) { r.Lower, lowerAt = d.int(v, 1, maxCount, 2), v },
		"bypass":  func(v value) { r.Bypass = d.bool(v) },
		"reshare": func(v value) { r.Reshare = d.bool(v) },
		"trust":   func(v value) { r.Members = d.string(v, "signed", oneOf("signed", "members")) == "members" },

		"nodes": func(v value) {
			r.Nodes = d.strings(v, "https://n1.example.com", func(node string) string { return problem(node, CheckNode(node, checkAddr)) })
			for i, node := range r.Nodes {
				r.Nodes[i] = strings.TrimRight(node, "/")
			}
		},
		"consistency": func(v value) { r.Strong = d.string(v, "strong", oneOf("expiry", "strong")) == "strong" },
		"tables":      func(v value) { r.Tables, tablesAt = d.strings(v, "orders", checkToken), v },
	}, [2]string{"match", `"` + exampleMatch + `"`})
	if len(r.Tables) > 0 && !r.Strong {
		d.fail(tablesAt, `means nothing on this route; add "consistency": "strong", or remove it`)
	} else if len(r.Tables) > maxTables {
		d.fail(tablesAt, "has over "+strconv.Itoa(maxTables)+" names; leave it out, which stands for all")
	}
	if r.ID = routeID(r.Match); r.Lower == 0 {
		r.Lower = max(r.Upper/10, 1)
	} else if r.Upper > 0 && r.Lower > r.Upper {
		d.fail(lowerAt, `is above "upper", `+strconv.Itoa(r.Upper)+", so a replica would be dropped as it is taken; lower it, or raise that")
	}
	return r
}

func (d *decoder) turn(v value) {
	const example = "turn:turn.example.com:3478"
	text := func(v value) { d.is(v, kindString, `"secret"`) }
	d.object(v, map[string]func(value){
		"urls": func(v value) {
			d.strings(v, example, func(url string) string {
				return unless(strings.HasPrefix(url, "turn:") || strings.HasPrefix(url, "turns:"), url, `write a URL such as "`+example+`"`)
			})
		},
		"username":   text,
		"credential": text,
	}, [2]string{"urls", `["` + example + `"]`}, [2]string{"username", `"name"`}, [2]string{"credential", `"secret"`})
}

// CheckNode vets one of a route's nodes: a URL, or a multiaddr, which only checkAddr can, unless that is nil.
func CheckNode(node string, checkAddr func(string) error) error {
	if IsURL(node) {
		_, err := digest.CanonicalURL(node, nil)
		return err
	} else if checkAddr != nil {
		return checkAddr(node)
	}
	return nil
}

func checkName(name string) string {
	return unless(strings.TrimSpace(name) == name && name != "" && len(name) <= 128,
		name, `write a name of 1 to 128 bytes with no space around it, such as "news"`)
}

func checkToken(name string) string {
	return unless(name != "" && strings.Trim(name, alphanumeric+"!#$%&'+-.^_`|~") == "",
		name, "write one whole name, with no value, space or star")
}

func checkHeader(name string) string {
	switch lower := strings.ToLower(name); {
	case lower == "cookie":
		return `is "Cookie"; name the cookies that matter in "cookies" instead`
	case lower == "authorization":
		return `is "Authorization", and a request that has it is never shared; remove it`
	case Reserved(lower):
		return unless(false, name, "remove it, as crowdcache handles it itself")
	}
	return checkToken(name)
}

func oneOf(choices ...string) func(string) string {
	return func(word string) string {
		return unless(slices.Contains(choices, word), word, suggest(word, choices))
	}
}

// unless returns no problem if ok, and otherwise the text that was found and the fix.
func unless(ok bool, text, fix string) string {
	if ok {
		return ""
	}
	return "is " + strconv.Quote(text) + "; " + fix
}

func problem(text string, err error) string {
	if err == nil {
		return ""
	}
	return unless(false, text, err.Error())
}

func lower(names []string) []string {
	for i, name := range names {
		names[i] = strings.ToLower(name)
	}
	return names
}
