package demo

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"image"
	"image/jpeg"
	"math"
	"math/rand/v2"
	"net/http"
)

const (
	photoCount            = 12
	tileColumns, tileRows = 3, 2
)

// addContent adds the site's photos, and an API whose answer depends on its query.
func addContent(mux *http.ServeMux) {
	for i := range photoCount {
		mux.Handle(fmt.Sprintf("GET /photos/%d.jpg", i+1), picture(nightSky(i)))
	}
	mux.HandleFunc("GET /api/brightness", func(w http.ResponseWriter, r *http.Request) {
		fixed("application/json", brightness(r.FormValue("comet")))(w, r)
	})
}

// thirdPartyContent is a map and a widget. It states no lifetime and signs nothing.
func thirdPartyContent() http.Handler {
	mux := http.NewServeMux()
	for x := range tileColumns {
		for y := range tileRows {
			mux.Handle(fmt.Sprintf("GET /tiles/%d/%d.jpg", x, y), picture(tile(x, y)))
		}
	}
	mux.Handle("GET /widget.js", fixed("text/javascript", built("widget.js")))
	return withHeader("Access-Control-Allow-Origin", "*", mux)
}

func withHeader(name, value string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(name, value)
		next.ServeHTTP(w, r)
	})
}

func picture(img image.Image) http.Handler {
	var b bytes.Buffer
	_ = jpeg.Encode(&b, img, &jpeg.Options{Quality: 92}) // A buffer does not fail.
	return fixed("image/jpeg", b.Bytes())
}

// brightness makes up a comet's magnitude, hour by hour for ten days.
func brightness(comet string) []byte {
	seed := fnv.New64a()
	seed.Write([]byte(comet))
	random := rand.New(rand.NewPCG(seed.Sum64(), 0))
	type reading struct {
		Hour      int     `json:"hour"`
		Magnitude float64 `json:"magnitude"`
	}
	readings := make([]reading, 240)
	for hour := range readings {
		magnitude := 6.5 - 5*math.Exp(-math.Pow(float64(hour-170)/70, 2)) + 0.12*random.NormFloat64()
		readings[hour] = reading{Hour: hour, Magnitude: math.Round(100*magnitude) / 100}
	}
	data, _ := json.Marshal(readings) // Numbers encode.
	return data
}
