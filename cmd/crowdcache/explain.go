package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// An explainer is a log handler that prints a request's steps for people, and keeps what
// its verdict rests on.
type explainer struct {
	out   io.Writer
	start time.Time

	mu                  sync.Mutex
	reason              policy.Reason // of the last answer
	answered, published bool
}

func (*explainer) Enabled(_ context.Context, level slog.Level) bool { return level != slog.LevelDebug }
func (e *explainer) WithAttrs([]slog.Attr) slog.Handler             { return e }
func (e *explainer) WithGroup(string) slog.Handler                  { return e }

func (e *explainer) Handle(_ context.Context, r slog.Record) error {
	values, words := map[string]string{}, []string{}
	var add func(slog.Attr) bool
	add = func(a slog.Attr) bool {
		switch v := a.Value.Resolve(); {
		case v.Kind() == slog.KindGroup:
			for _, member := range v.Group() {
				add(member)
			}
		case a.Key == "took":
			words = append(words, fmt.Sprintf("(%.1f ms)", v.Duration().Seconds()*1000))
		case v.String() == "":
		default:
			values[a.Key], words = v.String(), append(words, a.Key+"="+v.String())
		}
		return true
	}
	r.Attrs(add)

	e.mu.Lock()
	defer e.mu.Unlock()
	step := r.Message
	switch {
	case r.Level >= slog.LevelInfo:
		step, words = "warning", append([]string{r.Message}, words...)
	case step == "answer":
		e.reason, e.answered = policy.Reason(values["reason"]), true
	case step == "route":
		e.published = false
	case step == "publish" || step == "witness":
		e.published = e.published || values["error"] == ""
	}
	line := printable(strings.Join(words, " ")) // Some of it comes from other peers.
	_, err := fmt.Fprintf(e.out, "%8.1f ms  %-8s %s\n", r.Time.Sub(e.start).Seconds()*1000, step, line)
	return err
}

// verdict is called once the peer has closed.
func (e *explainer) verdict() {
	why, known := reasons()[e.reason]
	switch {
	case !e.answered:
		return
	case e.reason == "":
		why = "Shared: it came from the swarm."
	case e.published:
		why = "It came from the origin (" + string(e.reason) + "), and is shared from now on."
	case known:
		why = "Not shared (" + string(e.reason) + "): " + why
	default:
		why = "Not shared (" + string(e.reason) + "): the swarm had no copy to give, and nothing was published. Any warning above says why."
	}
	fmt.Fprintln(e.out, "\n"+why)
}

func reasons() map[policy.Reason]string {
	return map[policy.Reason]string{
		policy.NoRoute:       `no route's "match" fits the URL. Scheme, host and port must be the same.`,
		policy.Strong:        `the route has "consistency": "strong", so only the site's own edges cache it.`,
		policy.Method:        `the route does not list this method in "methods".`,
		policy.Authorization: "the request has credentials, and so is personal.",
		policy.RequestBody:   "only a POST's body goes into a key, unencoded and up to 64 KB.",
		policy.RequestHeader: "the request has Upgrade, If-Match, If-Unmodified-Since, another Host, or both a range and a pin.",
		policy.NotCached:     "the request has only-if-cached, and there is no copy.",
		policy.NoPeers:       "no other node answers. Check --bootstrap and --swarm-key.",
		policy.Unreachable:   "the origin did not answer.",
		policy.Vary:          `the response varies on a header outside the key. Add that to the route's "headers", or the cookies to "cookies".`,
		policy.Private:       "the origin marks it private.",
		policy.NoStore:       "the request or the response has no-store.",
		policy.SetCookie:     "the response sets a cookie.",
		policy.NoLifetime:    `it is stale already, is no-cache, or has no lifetime. Send Cache-Control: max-age, or give the route a "maxAge".`,
		policy.Status:        "its status needs a stated lifetime, or is never shared.",
		policy.OriginError:   "the origin answered with an error.",
		policy.Encoded:       "it has a content coding that was not asked for.",
		policy.Stream:        "it is an event stream.",
		policy.TooLarge:      "it is over 1 GiB.",
		policy.BadHeader:     "its header is too long, or is not valid HTTP.",
	}
}
