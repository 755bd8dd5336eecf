package front

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"

	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/gateway/forwarded"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
	"github.com/crowdcache/crowdcache/internal/swarm/browsers"
)

// One who is turned away tries again after a time between these, in seconds.
const soonestRetry, latestRetry = 10, 30

const busyPage = `<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">` +
	`<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,"><title>Very busy</title>` +
	`<h1>This site is very busy</h1><p>This page will try again in %d seconds.`

// receive has a newcomer to a heavy page wait for a turn, if there is a surge. It reports whether it has
// answered. If not, the request is to be proxied.
func (f *Front) receive(w http.ResponseWriter, r *http.Request) (answered bool) {
	inSurge := f.surge.On()
	isNewcomer := f.arrivals.isNewcomer(r)
	if !isNewcomer && (!inSurge || !isStartPageFetch(r)) {
		return false
	}
	page, heavy := f.arrivals.heavyPage(r, inSurge && isNewcomer)
	if !heavy {
		return false
	}

	newcomer := surge.Newcomer{Client: forwarded.Parse(r.RemoteAddr), Page: page.query.Key.String(), Weight: page.weight.total()}
	if !inSurge {
		if overloaded := f.queue.Pass(newcomer); overloaded {
			f.surge.Trip()
		}
		return false
	}

	var holders browsers.Introduction
	if isNewcomer {
		newcomer.Introduce = func() (offer surge.Offer) {
			holders, offer = f.introduce(page)
			return offer
		}
	}
	switch f.queue.Await(r.Context(), newcomer) {
	case surge.FromVisitors:
		f.starter.serve(w, r, page, holders)
	case surge.NoWay:
		f.turnAway(w, r)
	case surge.FromSite:
		return false
	}
	return true
}

func (f *Front) introduce(page heavyPage) (browsers.Introduction, surge.Offer) {
	if !f.arrivals.isWorthwhile(page) {
		return browsers.Introduction{}, surge.Declined
	}
	holders, err := f.cfg.Browsers.Introduce(page.query.Key)
	switch {
	case errors.Is(err, browsers.ErrBusy):
		return holders, surge.Postponed
	case err != nil:
		return holders, surge.Declined
	}
	return holders, surge.Accepted
}

// turnAway answers a newcomer whose turn has not come.
func (f *Front) turnAway(w http.ResponseWriter, r *http.Request) {
	if r.Context().Err() == nil {
		f.turnedAway.Add(1)
	}
	seconds := soonestRetry + rand.IntN(latestRetry-soonestRetry)
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "no-store")
	h.Set("Cache-Status", policy.Forwarded(policy.Overloaded).CacheStatus())
	h.Set("Retry-After", strconv.Itoa(seconds))
	h.Set("Refresh", strconv.Itoa(seconds))
	w.WriteHeader(http.StatusServiceUnavailable)
	_, _ = fmt.Fprintf(w, busyPage, seconds) // It fails only if the client has gone.
}
