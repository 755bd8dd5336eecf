package page

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

var base = &url.URL{Scheme: "https", Host: "a.test", Path: "/"}

func names(links []Link) string {
	var found []string
	for _, link := range links {
		if name, ok := strings.CutPrefix(link.URL, base.String()); ok {
			found = append(found, name)
		}
	}
	return strings.Join(found, " ")
}

func TestAnImageIsOneFile(t *testing.T) {
	const widths = `srcset="s 400w, m 800w, l 2000w, xl 4000w"`
	for _, c := range []struct{ markup, want string }{
		{`<picture><source srcset=a type=image/avif><source srcset=b><img src=c></picture>`, "a"},
		{`<picture><source srcset=a type=image/jxl><source srcset=b type=image/webp><img src=c></picture>`, "b"},
		{`<picture><source srcset=a media="(max-width: 600px)"><img src=c><source srcset=d></picture>`, "c"},
		{`<picture><source src=a><img src=c></picture>`, "c"},
		{`<img src=a srcset="b 1x, c 2x">`, "b"},
		{`<img src=a srcset="c 2x">`, "a"},
		{`<img srcset="c 3x,b 1.5x">`, "b"},
		{`<img srcset="w_1,h_2/a, b 2x">`, "w_1,h_2/a"},
		{`<img src=a srcset="s 400w, m 800w">`, "m"},
		{`<img src=a ` + widths + `>`, "l"},
		{`<img sizes="auto, (max-width: 600px) 100vw, 50em" ` + widths + `>`, "m"},
		{`<img sizes="(min-width: 600px) 20vw, 100vw" ` + widths + `>`, "s"},
		{`<img sizes="(min-width: 600px) calc(100vw - 2em), 1px" ` + widths + `>`, "l"},
		{`<link rel=preload as=image href=a imagesrcset="b 1x, c 2x">`, "b"},
	} {
		if got := names(MarkupLinks([]byte(c.markup), base)); got != c.want {
			t.Errorf("%s gives %q, want %q", c.markup, got, c.want)
		}
	}
}

func TestMediaQueriesHoldForADesktop(t *testing.T) {
	for query, want := range map[string]bool{
		"":                                  true,
		"print":                             false,
		"not print":                         true,
		"print, (orientation: landscape)":   true,
		"only screen and (min-width: 40em)": true,
		"screen and (max-width:1919px)":     false,
		"(600px <= width < 1920px)":         false,
		"(600px < width <= 1920px)":         true,
		"((width < 1px) or (height > 0))":   true,
		"(prefers-color-scheme: dark)":      false,
		"(min-resolution: 2dppx)":           false,
		"(unknown: 1)":                      false,
	} {
		if matchesMedia(query) != want {
			t.Errorf("%q does not give %v", query, want)
		}
	}
}

func TestStyleLinks(t *testing.T) {
	for _, c := range []struct{ css, want string }{
		{`@font-face{src:url(f.eot);src:url(f.eot?#iefix) format("embedded-opentype"),url(a) format("woff2"),url(b) format("woff")}`, "a"},
		{`@font-face{src:url(old.woff);src:local("A"),url(f.eot?),url(f.ttf);font-weight:400} p{background:url(b)}`, "f.ttf b"},
		{`@media screen{@font-face{src:url(a) format(woff2)}@font-face{src:url(b.woff);`, "a b.woff"},
		{`/* p{background:url(gone)} */ p{content:"url(text) /*";background:/**/URL( a )}`, "a"},
		{`p{background:url("photo (1).png")} q{background:url(a\(2\).png)} r{background:url('\62 .png')}`, "photo%20(1).png a(2).png b.png"},
		{`background:url("é(1).png?a b")`, "%C3%A9(1).png?a%20b"},
		{`background:url(a),url(b)`, "a b"},
		{`p{background:url("data:image/svg+xml,%3csvg filter='url(%23n)'/%3e");fill:url(#a);mask:url(data:a;b),url(c)}`, "c"},
		{`p{background:image-set("a" type("image/jxl"),url(b) 2x,"c" 1x),url(d)}`, "c d"},
		{`@import"a";@import url(b) screen;@namespace svg url(c);@supports (background:url(d)){a:hover{color:red}}`, "a b"},
	} {
		if got := names(StyleLinks(c.css, base)); got != c.want {
			t.Errorf("%s gives %q, want %q", c.css, got, c.want)
		}
	}
}

func TestALinkHasItsElementsKind(t *testing.T) {
	markup := `<link rel=stylesheet href=a><script src=a></script><img src=a><video poster=a></video>
		<style>@import "a"; p{background:url(a)} @font-face{src:url(a)}</style>`
	const a = "https://a.test/a"
	want := []Link{
		{URL: a, Kind: Style}, {URL: a}, {URL: a, Kind: Image}, {URL: a, Kind: Image},
		{URL: a, Kind: Style}, {URL: a, Kind: Image}, {URL: a, CORS: true},
	}
	if got := MarkupLinks([]byte(markup), base); !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}

func FuzzAnyTextIsRead(f *testing.F) {
	f.Add(`@font-face{src:url("a\`)
	f.Add(`a:image-set(,url(`)
	f.Add(`not ((<=a<<a) or ) 1px, a 0w,`)
	f.Fuzz(func(_ *testing.T, text string) {
		StyleLinks(text, base)
		matchesMedia(text)
		setSource(text, text, "")
	})
}
