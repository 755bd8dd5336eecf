package site

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
	"unicode/utf8"
)

var (
	zeroKey = make(ed25519.PublicKey, ed25519.PublicKeySize)
	full    = `{
  "site": "nouvelles-\u00e9-é-\ud83d\udcf0-📰",
  "keys": ["` + FormatKey(zeroKey) + `"],
  "bootstrap": ["/dns4/n1.example.com/tcp/4001/p2p/id"],
  "nodes": ["https:\/\/n1.example.com"],
  "shim": true, "consent": "granted", "turn": {"urls": ["turns:t.example"], "username": "u", "credential": "c"}, "waitMs": 250, "leaseWaitMs": 2e3,
  "routes": [{
    "match": "https://api.example.com/v1/*",
    "methods": ["GET", "POST"], "cookies": ["lang"], "headers": ["Accept-Language"],
    "ignoreParams": ["utm_*"], "forward": ["*"],
    "maxAge": 60, "serves": 3, "reshare": false, "trust": "members"
  }]
}
`
)

func mustParse(t *testing.T, text string) *Site {
	t.Helper()
	s, err := Parse("site.json", []byte(text), nil)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestParseEveryField(t *testing.T) {
	got := mustParse(t, full)
	got.Routes[0].pattern = pattern{}
	want := &Site{
		Name: "nouvelles-é-é-📰-📰", Keys: []ed25519.PublicKey{zeroKey},
		Bootstrap: []string{"/dns4/n1.example.com/tcp/4001/p2p/id"}, Nodes: []string{"https://n1.example.com"},
		Wait: 250 * time.Millisecond, LeaseWait: 2 * time.Second, Shim: true, Consent: "granted",
		Placement: Placement{Replicas: true, GroupSize: 8, Beta: 4},
		Routes: []*Route{{
			Match: "https://api.example.com/v1/*", Methods: []string{"GET", "POST"}, Cookies: []string{"lang"},
			Headers: []string{"accept-language"}, IgnoreParams: []string{"utm_*"}, Forward: []string{"*"},
			MaxAge: time.Minute, Slices: true, Referer: true, Serves: 3, Members: true, Upper: 20, Lower: 2, ID: routeID("https://api.example.com/v1/*"),
		}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v with %+v", got, got.Routes[0])
	}
}

func TestDefaults(t *testing.T) {
	s := mustParse(t, `{"site": "a", "routes": [{"match": "http://a.example/*"}]}`)
	r := s.Routes[0]
	if s.Wait != time.Second || s.LeaseWait != 5*time.Second ||
		r.Serves != 20 || !r.Reshare || r.Members || r.MaxAge != 0 || strings.Join(r.Methods, " ") != "GET HEAD" {
		t.Errorf("got %+v with %+v", s, r)
	}
}

func TestEncodingsAndLineEnds(t *testing.T) {
	wide := func(first, second int) func(string) string {
		return func(text string) string {
			var b []byte
			for _, unit := range utf16.Encode([]rune(text)) {
				b = append(b, byte(unit>>first), byte(unit>>second))
			}
			return string(b)
		}
	}
	want := mustParse(t, full)
	for name, encode := range map[string]func(string) string{
		"UTF-8": strings.Clone, "UTF-16LE": wide(0, 8), "UTF-16BE": wide(8, 0),
	} {
		for _, bom := range []string{"", "\ufeff"} {
			for _, end := range []string{"\n", "\r\n", "\r"} {
				save := func(text string) string { return encode(bom + strings.ReplaceAll(text, "\n", end)) }
				if got := mustParse(t, save(full)); !reflect.DeepEqual(got, want) {
					t.Errorf("%s, %q, %q: read as %+v", name, bom, end, got)
				}
				_, err := Parse("f", []byte(save(strings.Replace(full, "serves", "serve", 1))), nil)
				if err == nil || !strings.HasPrefix(err.Error(), "f, line 11: ") {
					t.Errorf("%s, %q, %q: %v", name, bom, end, err)
				}
			}
		}
	}
}

func TestMistakesNameLineFieldAndFix(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{`"serves"`, `"servs"`, `line 11: routes[0].servs: unknown field; did you mean "serves"?`},
		{`"waitMs"`, `"timeout"`, `line 6: timeout: unknown field; use one of: $schema, bootstrap, consent, keys,`},
		{`"waitMs"`, `"wait\n"`, `line 6: "wait\n": unknown field`},
		{`"serves": 3`, `"serves": "3"`, `line 11: routes[0].serves: is a string; write a number, such as 20`},
		{`"serves": 3`, `"serves": 0`, `line 11: routes[0].serves: is 0; write a whole number from 1 to 1000000`},
		{`"maxAge": 60`, `"maxAge": 0.5`, `line 11: routes[0].maxAge: is 0.5; write a whole number`},
		{`"maxAge": 60`, `"maxAge": 60s`, `line 11: routes[0].maxAge: found "60s"; write a string in double quotes, a number`},
		{`"maxAge": 60`, `"cookies": []`, `line 11: routes[0].cookies: already set on line 9; keep one`},
		{`"members"`, `"member"`, `line 11: routes[0].trust: is "member"; did you mean "members"?`},
		{`"granted"`, `"grant"`, `line 6: consent: is "grant"; did you mean "granted"?`},
		{`"granted"`, `true`, `line 6: consent: is true or false; write a string, such as "ask"`},
		{`turns:`, ``, `line 6: turn.urls[0]: is "t.example"; write a URL such as "turn:`},
		{`"POST"`, `"DELETE"`, `line 9: routes[0].methods[1]: is "DELETE"; use one of: GET, HEAD, POST`},
		{`["lang"]`, `"lang"`, `line 9: routes[0].cookies: is a string; write a list, such as ["lang"]`},
		{`"Accept-Language"`, `"Cookie"`, `line 9: routes[0].headers[0]: is "Cookie"; name the cookies that matter in "cookies"`},
		{`["*"]`, `["Authorization"]`, `line 10: routes[0].forward[0]: is "Authorization", and a request that has it is never shared`},
		{`https://api.example.com`, ``, `line 8: routes[0].match: is "/v1/*"; the URL must start with http:// or https://, as in`},
		{`api.example.com/v1/*`, `example.*/`, `line 8: routes[0].match: is "https://example.*/"; a host may only start with a star`},
		{`"match": "https://api.example.com/v1/*",`, ``, `line 7: routes[0].match: is missing; add "match": "https://example.com/*"`},
		{`ed25519:`, ``, `line 3: keys[0]: is not a public key; paste the line that "crowdcache keygen" printed`},
		{`/p2p/id`, ``, `line 4: bootstrap[0]: is "/dns4/n1.example.com/tcp/4001"; add the ID`},
		{`"members"`, `"members",`, `line 11: routes[0]: has a comma after its last item; remove it`},
		{`2e3,`, `2e3`, `line 6: needs a "," or "}" after the value on this line`},
		{`2e3,`, `2e3, // ms`, `line 6: JSON has no comments`},
		{`"lang"`, `“lang”`, `line 9: routes[0].cookies[0]: found the quote “; use plain double quotes`},
		{`"members"`, `"members`, `line 11: routes[0].trust: has a string that runs into a line end`},
		{`"lang"`, `"a\q"`, `line 9: routes[0].cookies[0]: has a backslash that starts no escape`},
		{"]\n}\n", "]", `line 12: the file ends too early; add "," or "}"`},
		{`"lang"`, "\"caf\xe9\"", `line 9: the file is neither UTF-8 nor UTF-16; save it as UTF-8`},
		{`"lang"`, strings.Repeat("[", 100), `is nested too deeply`},
		{full, "\n", `line 1: the file is empty; start from {"site"`},
		{full, "[]", `line 1: is a list; write an object`},
		{full, full + strings.Repeat(" ", MaxFile), `line 1: the file is over 1 MiB`},
	} {
		_, err := Parse("site.json", []byte(strings.Replace(full, c.old, c.new, 1)), func(addr string) error {
			if !strings.Contains(addr, "/p2p/") {
				return errors.New("add the ID")
			}
			return nil
		})
		if err == nil || !strings.HasPrefix(err.Error(), "site.json, line ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %.40s:\n got %v\nwant %s", c.new, err, c.want)
		}
	}
}

func TestAllMistakesAreReportedAtOnce(t *testing.T) {
	_, err := Parse("f", []byte("{\"site\": 1,\n\"routes\": [{\"serves\": -1}]}"), nil)
	if err == nil || strings.Count(err.Error(), "f, line") != 3 {
		t.Errorf("got %v", err)
	}
}

func TestRoute(t *testing.T) {
	s := mustParse(t, `{"site": "a", "routes": [
		{"match": "HTTPS://A.example:443/public/*.js"},
		{"match": "https://a.example/public/*"},
		{"match": "https://*.tiles.example/*/*/*.png"},
		{"match": "http://a.example:8080/weather"},
		{"match": "https://a.example/search?q=*"}]}`)
	for url, want := range map[string]int{
		"https://a.example/public/app.js?v=1":         0,
		"https://a.example/public/a/b..c":             1,
		"https://a.example/public/x?.js":              1,
		"https://x.y.tiles.example/1/2/3.png":         2,
		"http://a.example:8080/weather?city=oslo":     3,
		"https://a.example/search?q=go":               4,
		"https://a.example/search":                    -1,
		"http://a.example/public/x":                   -1,
		"https://a.example:8443/public/x":             -1,
		"https://a.example.evil.test/public/x":        -1,
		"https://tiles.example/1/2/3.png":             -1,
		"https://x.tiles.example/1/2.png":             -1,
		"https://evil.test/x.tiles.example/1/2/3.png": -1,
		"http://a.example:8080/weather/x":             -1,
		"https://a.example/public/../admin":           -1,
		"https://a.example/public/%2E%2e/admin":       -1,
		"https://a.example/public/..%2Fadmin":         -1,
		"https://a.example/public/%252e%252e/admin":   -1,
		`https://a.example/public/..\admin`:           -1,
		"https://a.example/public/..;/admin":          -1,
	} {
		if got := s.Route(url); want < 0 && got != nil || want >= 0 && got != s.Routes[want] {
			t.Errorf("Route(%s) = %+v, want route %d", url, got, want)
		}
	}
}

func FuzzJSONAgreesWithTheStandardLibrary(f *testing.F) {
	f.Add(full)
	f.Add(`[-0.5e+3, null, "\ud800\u0041", {"": {}}, 01]`)
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := Parse("f", []byte(text), nil); (s == nil) == (err == nil) {
			t.Fatalf("Parse = %v, %v", s, err)
		}
		if strings.Contains(text, "\r") || !utf8.ValidString(text) {
			return // decodeText deals with these.
		}
		v, err := parseJSON(text)
		if (err == nil) != json.Valid([]byte(text)) && (err == nil || !strings.Contains(err.text, "nested")) {
			t.Fatalf("%q: %v", text, err)
		}
		var want string
		if err == nil && v.kind == kindString && (json.Unmarshal([]byte(text), &want) != nil || want != v.text) {
			t.Fatalf("%s read as %q, want %q", text, v.text, want)
		}
	})
}

func TestABypassRouteHidesLaterOnes(t *testing.T) {
	s, err := Parse("f", []byte(`{"site": "a", "routes": [{"match": "https://a.example/me/*", "bypass": true}, {"match": "https://a.example/*"}]}`), nil)
	if err != nil || s.Route("https://a.example/me/inbox") != nil || s.Route("https://a.example/news") != s.Routes[1] {
		t.Error("the routes are wrong:", err)
	}
}

func TestPlacement(t *testing.T) {
	s, err := Parse("f", []byte(`{"site": "a", "placement": {"groupSize": 3, "beta": 0, "eviction": "lfu", "landmarks": ["x"]}, "routes": [
		{"match": "https://a.example/a", "upper": 500}, {"match": "https://a.example/b", "upper": 5, "lower": 5}, {"match": "https://a.example/c", "upper": 0}]}`), nil)
	if err != nil {
		t.Fatal(err)
	}
	if want := (Placement{Landmarks: []string{"x"}, Replicas: true, GroupSize: 3, LFU: true}); !reflect.DeepEqual(s.Placement, want) {
		t.Errorf("got %+v", s.Placement)
	}
	if a, b, c := s.Routes[0], s.Routes[1], s.Routes[2]; a.Lower != 50 || s.Replicated(a.ID) != a || s.Replicated(b.ID) != b || s.Replicated(c.ID) != nil {
		t.Errorf("got %+v, %+v, %+v", a, b, c)
	}
	_, err = Parse("f", []byte(`{"site": "a", "routes": [{"match": "https://a.example/",`+"\n"+`"lower": 21}]}`), nil)
	if err == nil || !strings.Contains(err.Error(), `line 2: routes[0].lower: is above "upper", 20`) {
		t.Errorf("got %v", err)
	}
}
