package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache/internal/gateway/gather"
)

// shutdownGrace is how long responses in progress get to finish.
const shutdownGrace = 5 * time.Second

// An endpoint is the HTTP server of one flag.
type endpoint struct {
	flag     string
	addr     hostPort
	handler  http.Handler
	listener net.Listener
	tls      *tls.Config
}

func (e *endpoint) serve(ctx context.Context, log *slog.Logger) error {
	scheme, listener := "http://", e.listener
	if e.tls != nil {
		scheme, listener = "https://", tls.NewListener(listener, e.tls)
	}
	log.Info("serving", e.flag, scheme+listener.Addr().String())
	server := &http.Server{
		Handler:           e.handler,
		ReadHeaderTimeout: 30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	var group errgroup.Group
	ctx, stop := context.WithCancel(ctx)
	group.Go(func() error {
		defer stop()
		if err := gather.Serve(server, listener); !errors.Is(err, http.ErrServerClosed) {
			return fmt.Errorf("--%s: %w", e.flag, err)
		}
		return nil
	})
	<-ctx.Done()

	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		group.Go(server.Close)
	}
	return group.Wait()
}
