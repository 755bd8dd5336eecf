package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/crowdcache/crowdcache/internal/gateway/gather"
)

// An endpoint is the HTTP server of one flag.
type endpoint struct {
	flag     string
	addr     hostPort
	handler  http.Handler
	listener net.Listener
	tls      *tls.Config
	// optional is set if the user did not ask for it, so that the peer can do without.
	optional bool
}

// bind opens the port of each endpoint that has one, and returns those.
func bind(ctx context.Context, log *slog.Logger, endpoints ...*endpoint) (bound []*endpoint, err error) {
	for _, e := range endpoints {
		if e.addr == "" {
			continue
		}
		e.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", string(e.addr))
		switch {
		case err == nil:
			bound = append(bound, e)
		case e.optional:
			log.Warn(fmt.Sprintf("going on without --%s: %v; %s", e.flag, err, adviceFor(err)))
		default:
			closeAll(bound)
			return nil, fmt.Errorf("--%s: %w; %s", e.flag, err, adviceFor(err))
		}
	}
	return bound, nil
}

func adviceFor(listenErr error) string {
	switch {
	case errors.Is(listenErr, os.ErrPermission):
		return `a port below 1024 needs root, or "sudo setcap cap_net_bind_service=+ep" on this program`
	case errors.Is(listenErr, syscall.EADDRINUSE):
		return "stop or move the program that has it, or choose a free port"
	}
	return "choose a free port on one of this machine's addresses"
}

func closeAll(endpoints []*endpoint) {
	for _, e := range endpoints {
		_ = e.listener.Close() // It is closed already if it was served.
	}
}

// hostAndPort returns the host as it was given, and the port that was bound.
func (e *endpoint) hostAndPort() (host, port string) {
	host, _, _ = net.SplitHostPort(string(e.addr))
	_, port, _ = net.SplitHostPort(e.listener.Addr().String())
	return host, port
}

// serve returns once ctx is done, and the responses in progress have ended or had their grace.
func (e *endpoint) serve(ctx context.Context, grace time.Duration, log *slog.Logger) error {
	scheme, listener := "http://", e.listener
	if e.tls != nil {
		scheme, listener = "https://", tls.NewListener(listener, e.tls)
	}
	log.Info("serving", e.flag, scheme+listener.Addr().String())
	server := &http.Server{
		Handler:           e.handler,
		ReadHeaderTimeout: 30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		HTTP2:             &http.HTTP2Config{WriteByteTimeout: time.Minute},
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

	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	if server.Shutdown(limited) != nil {
		log.Warn("cutting the responses that are still in progress; --grace gives them longer", "endpoint", e.flag)
		group.Go(server.Close)
	}
	return group.Wait()
}
