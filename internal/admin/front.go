package admin

import (
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/crowdcache/crowdcache/internal/admin/dashboard"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
	"github.com/crowdcache/crowdcache/internal/gateway/surge"
)

// serveSurge takes the dashboard's form, by which the owner forces a surge on or off.
func (s *server) serveSurge(w http.ResponseWriter, r *http.Request) {
	mode, err := surge.ParseMode(r.FormValue("mode"))
	switch {
	case mayBeDNSRebinding(r):
		http.Error(w, "crowdcache: ask as localhost, or by the address", http.StatusForbidden)
	case s.Front == nil || !s.Front.Stats().Injects:
		http.Error(w, "crowdcache: only a node with --inject has a surge", http.StatusConflict)
	case err != nil:
		http.Error(w, "crowdcache: mode: "+err.Error(), http.StatusBadRequest)
	default:
		s.Front.SetSurge(mode)
		w.Header().Set("Location", "./")
		w.WriteHeader(http.StatusSeeOther)
	}
}

// frontState returns the dashboard's part for a site's owner, or nil if the node stands in front of no site.
func (s *server) frontState() *dashboard.Front {
	if s.Front == nil {
		return nil
	}
	stats := s.Front.Stats()
	consenting := "none yet"
	if stats.Visitors > 0 {
		consenting = fmt.Sprintf("%.0f%%", 100*float64(stats.Sharing)/float64(stats.Visitors))
	}
	state := &dashboard.Front{
		CanSurge: stats.Injects,
		Surge:    stats.Surge.On,
		Mode:     string(stats.Surge.Mode),
		Lasted:   time.Since(stats.Surge.Since).Round(time.Second),
		Facts: [][2]string{
			{"visitors now", strconv.Itoa(stats.Visitors)},
			{"of whom share", consenting},
			{"the site sent", humanize.Bytes(uint64(stats.Sent))},
			{"visitors received", humanize.Bytes(uint64(stats.Sent + stats.FromPeers))},
			{"start pages", humanize.Comma(stats.StartPages)},
			{"newcomers waiting", humanize.Comma(int64(stats.Waiting))},
		},
		Sending:     surge.FormatRate(stats.Surge.Sending),
		Uplink:      surge.FormatRate(stats.Surge.Uplink),
		LinkPercent: 100 * stats.Surge.Sending / stats.Surge.Uplink,
	}
	for _, thing := range s.Front.Unshared() {
		state.Unshared = append(state.Unshared, dashboard.Unshared{
			Name:     thing.Name,
			Reason:   string(thing.Reason),
			Requests: humanize.Comma(thing.Requests),
			Bytes:    humanize.Bytes(uint64(thing.Bytes)),
		})
	}
	return state
}

func frontMetrics(f *front.Front) []prometheus.Collector {
	gauge := func(name, help string, value func(front.Stats) float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return value(f.Stats()) })
	}
	counter := func(name, help string, value func(front.Stats) int64) prometheus.Collector {
		return prometheus.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(value(f.Stats())) })
	}
	return []prometheus.Collector{
		gauge("crowdcache_surge", "1 while the site is in a surge.", func(s front.Stats) float64 {
			if s.Surge.On {
				return 1
			}
			return 0
		}),
		gauge("crowdcache_sharing_browsers", "Attached browsers that share.", func(s front.Stats) float64 { return float64(s.Sharing) }),
		counter("crowdcache_front_sent_bytes_total", "Bytes sent to visitors.", func(s front.Stats) int64 { return s.Sent }),
		counter("crowdcache_front_peer_bytes_total", "Bytes that visitors say they have had from each other.",
			func(s front.Stats) int64 { return s.FromPeers }),
		counter("crowdcache_start_pages_total", "Start pages served.", func(s front.Stats) int64 { return s.StartPages }),
		gauge("crowdcache_waiting_newcomers", "Newcomers who wait for their turn.", func(s front.Stats) float64 { return float64(s.Waiting) }),
		counter("crowdcache_turned_away_total", "Newcomers whose turn did not come.", func(s front.Stats) int64 { return s.TurnedAway }),
	}
}
