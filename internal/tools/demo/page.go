package demo

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"net/http"
)

//go:embed dist
var dist embed.FS

// site returns the origin's handler. All that it serves has a lifetime, the worker's stub included.
func (d *demo) site(siteFile []byte) (http.Handler, error) {
	mux := http.NewServeMux()
	pages := map[string]string{"GET /{$}": "Photos", "GET /map": "Map", "GET /brightness": "Brightness"}
	for pattern, name := range pages {
		fields := map[string]string{
			"Page":       name,
			"Node":       d.nodes[0].url,
			"ThirdParty": d.thirdParty.url,
			"Controls":   d.controls.url,
		}
		page, err := render("index.html", fields)
		if err != nil {
			return nil, err
		}
		mux.Handle(pattern, fixed("text/html", page))
	}
	mux.Handle("GET /demo.js", fixed("text/javascript", built("demo.js")))
	mux.Handle("GET /demo.css", fixed("text/css", built("demo.css")))
	mux.Handle("GET /crowdcache.json", fixed("application/json", siteFile))
	stub := fmt.Appendf(nil, "importScripts(%q);\n", d.nodes[0].url+"/crowdcache-sw.js")
	mux.Handle("GET /crowdcache-sw.js", fixed("text/javascript", stub))
	addContent(mux)
	return withHeader("Cache-Control", "public, max-age=3600", mux), nil
}

func render(name string, fields any) ([]byte, error) {
	layout, err := template.New(name).Parse(string(built(name)))
	if err != nil {
		return nil, err
	}
	var page bytes.Buffer
	err = layout.Execute(&page, fields)
	return page.Bytes(), err
}

// built returns a file of the page. Run has checked that there was a build.
func built(name string) []byte {
	data, _ := dist.ReadFile("dist/" + name)
	return data
}

func fixed(contentType string, body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write(body) // It fails only if the client has gone.
	}
}
