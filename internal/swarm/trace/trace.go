// Package trace logs each step of a request, for "get --explain". Steps name URLs and
// cookies, so they are at a level below any that a flag can set.
package trace

import (
	"context"
	"log/slog"
	"time"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// Level is the level of steps.
const Level = slog.LevelDebug - 4

// On reports whether steps are wanted.
func On(log *slog.Logger) bool { return log.Enabled(context.Background(), Level) }

// Step logs a step that began at start and has just ended.
func Step(log *slog.Logger, name string, start time.Time, attrs ...any) {
	if On(log) {
		log.Log(context.Background(), Level, name, append(attrs, "took", time.Since(start))...)
	}
}

// FMD describes an FMD, as the value of an attribute.
type FMD struct {
	*fmd.FMD
	Site *site.Site
}

// LogValue implements [slog.LogValuer].
func (f FMD) LogValue() slog.Value {
	if f.FMD == nil {
		return slog.StringValue("none")
	}
	signature := "none"
	if f.Signed() {
		signature = site.FormatKey(f.Signer)
		if err := f.Verify(f.Site.Keys); err != nil {
			signature += " (" + err.Error() + ")"
		}
	}
	return slog.GroupValue(
		slog.Int("status", f.Status),
		slog.Int64("bytes", f.Body.Length),
		slog.Duration("expires", time.Until(f.Expires).Round(time.Second)),
		slog.String("signature", signature),
	)
}
