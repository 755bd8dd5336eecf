package demo

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
)

func serveSite(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Cache-Control", "public, max-age=60")
	switch r.URL.Path {
	case "/photo":
		w.Header().Set("Content-Type", "application/octet-stream")
		fmt.Fprint(w, photo())
	case "/search":
		fmt.Fprint(w, results(r.FormValue("q")))
	case "/cart":
		w.Header().Set("Cache-Control", "private")
		fmt.Fprint(w, cart(strings.TrimPrefix(r.Header.Get("Cookie"), "user=")))
	default:
		http.NotFound(w, r)
	}
}

// serveWeather knows nothing of crowdcache, and states no lifetime.
func serveWeather(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprint(w, forecast(r.FormValue("city")))
}

func photo() string {
	noise := make([]byte, 500_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // It does not fail.
	return string(noise)
}

func results(query string) string {
	return strings.Repeat(fmt.Sprintf("A story about %q.\n", query), 600)
}
func forecast(city string) string { return fmt.Sprintf(`{"city": %q, "celsius": -3}`, city) }
func cart(user string) string     { return fmt.Sprintf("The cart of %q.\n", user) }
