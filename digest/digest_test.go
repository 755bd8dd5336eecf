package digest_test

import (
	"bytes"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/multiformats/go-multihash"
	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func tracking(name string) bool { return strings.HasPrefix(name, "utm_") }

func Example() {
	url, err := digest.CanonicalURL("HTTPS://News.Example:443/top?utm_source=mail&page=2#lead", tracking)
	if err != nil {
		panic(err)
	}
	fmt.Println(url)
	fmt.Println(digest.Query{Method: "GET", URL: url}.Key("news"))
	// Output:
	// https://news.example/top?page=2
	// 12203684c57189dc54e90d9b61453b96886792f82a09fc5b4f6658c6f1927f63c0d8
}

func TestCanonicalURLMerges(t *testing.T) {
	for raw, want := range map[string]string{
		"HTTP://A.Example/P":               "http://a.example/P",
		"http://a.example":                 "http://a.example/",
		"http://a.example?q=1":             "http://a.example/?q=1",
		"http://a.example:80/":             "http://a.example/",
		"http://a.example:/":               "http://a.example/",
		"https://a.example:443/":           "https://a.example/",
		"http://[2001:DB8::1]:80/":         "http://[2001:db8::1]/",
		"http://a.example/#x?y z":          "http://a.example/",
		"http://a.example/?utm_a=1":        "http://a.example/",
		"http://a.example/?b&utm_a=1&a=%7": "http://a.example/?b&a=%7",
	} {
		if got, err := digest.CanonicalURL(raw, tracking); got != want || err != nil {
			t.Errorf("CanonicalURL(%q) = %q, %v; want %q", raw, got, err, want)
		}
	}
}

func TestCanonicalURLKeepsWhatAnOriginCanSee(t *testing.T) {
	for _, rest := range []string{
		":443/", ":8080/", ":080/", "./",
		"/a", "/A", "/a/", "//a", "/./a", "/b/../a", "/%61", "/a%2fb", "/a%2Fb", "/a|b",
		"/?", "/?&", "/?a", "/?a=", "/?a=1&b=2", "/?b=2&a=1", "/?a=1&a=1", "/?a=+", "/?a=%20",
		"/?UTM_a=1", "/?utm%5Fa=1", "/?a=utm_b", "/?utm_a=1;id=7",
	} {
		raw := "http://a.example" + rest
		if got, err := digest.CanonicalURL(raw, tracking); got != raw || err != nil {
			t.Errorf("CanonicalURL(%q) = %q, %v; want it unchanged", raw, got, err)
		}
	}
}

func TestCanonicalURLRefuses(t *testing.T) {
	for _, raw := range []string{
		"", "/a", "a.example/a", "ftp://a.example/", "http:///a", "http://u:p@a.example/",
		"http://a.example:x/", "http://a.example:65536/", "http://a.example/a b", "http://a.example/\r\n",
		`http://a.example\b.example/`, "http://\u212aelvin.example/", "http://[::1/", "http://a:b:80/",
	} {
		if got, err := digest.CanonicalURL(raw, nil); err == nil {
			t.Errorf("CanonicalURL(%q) = %q, want an error", raw, got)
		}
	}
}

func FuzzCanonicalURLIsIdempotent(f *testing.F) {
	f.Add("HTTP://A.Example:80?utm_a=1&&b#c")
	f.Add("https://[::1]:8443/a/../b?")
	f.Fuzz(func(t *testing.T, raw string) {
		once, err := digest.CanonicalURL(raw, tracking)
		if err != nil {
			return
		}
		if twice, err := digest.CanonicalURL(once, tracking); twice != once || err != nil {
			t.Errorf("%q became %q, then %q, %v", raw, once, twice, err)
		}
	})
}

// These keys are on the wire and on users' disks: they must never change.
func TestGoldenKeys(t *testing.T) {
	for want, q := range map[string]digest.Query{
		"1220b3bd7b1a9d82f4530c3aac59138b2c2c3526e7e2688be6be0688bbe4cadb61c1": {Method: "GET", URL: "https://a.example/"},
		"12201e5de64f7181e498d22a9aa400140eb25f71554a9b553ef7863bc63430eb6b4e": {
			Method: "POST", URL: "https://a.example/q?x=1", Body: []byte("n=1"),
			Header: map[string][]string{"cookie": {"lang=ja"}, "accept-language": {"ja", "en"}},
		},
	} {
		if got := q.Key("news").String(); got != want {
			t.Errorf("key of %v = %s, want %s", q, got, want)
		}
	}
}

func TestKeyIsAMultihash(t *testing.T) {
	key := digest.Query{Method: "GET", URL: "https://a.example/"}.Key("news")
	decoded, err := multihash.Decode(key.Multihash())
	if err != nil || decoded.Code != multihash.SHA2_256 || !bytes.Equal(decoded.Digest, key[:]) {
		t.Errorf("go-multihash reads %+v, %v", decoded, err)
	}
}

func TestDistinctQueriesHaveDistinctKeys(t *testing.T) {
	type input struct {
		site string
		digest.Query
	}
	// Parts this small make bytes that slide from one part into the next likely.
	part := rapid.StringOfN(rapid.RuneFrom([]rune{'a', 0, 1}), 0, 2, -1)
	seen := map[digest.Key]input{}
	swarmtest.Property(t, func(t *rapid.T) {
		for range 100 {
			in := input{part.Draw(t, "site"), digest.Query{
				Method: part.Draw(t, "method"),
				URL:    part.Draw(t, "url"),
				Header: rapid.MapOfN(part, rapid.SliceOfN(part, 1, 2), 0, 2).Draw(t, "header"),
				Body:   []byte(part.Draw(t, "body")),
			}}
			key := in.Key(in.site)
			if other, ok := seen[key]; ok && !reflect.DeepEqual(in, other) {
				t.Fatalf("%+v and %+v share a key", in, other)
			}
			seen[key] = in
		}
	})
}
