package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/crowdcache/crowdcache"
)

// reload reads the site file again at each signal, and opens the access log again, until ctx is done.
func reload(ctx context.Context, signals <-chan os.Signal, path string, peer *crowdcache.Peer, access *accessLog, log *slog.Logger) {
	for {
		select {
		case <-signals:
		case <-ctx.Done():
			return
		}
		if err := access.reopen(); err != nil {
			log.Error("the access log was not opened again, so the old file is in use", "error", err)
		}
		site, err := crowdcache.LoadSite(path)
		if err == nil {
			err = peer.SetSite(site)
		}
		if err != nil {
			log.Error("the site file was not reloaded, so the old one holds", "error", err)
		} else {
			log.Info("reloaded the site file")
		}
	}
}
