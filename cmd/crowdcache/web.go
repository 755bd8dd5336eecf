package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/gateway/front"
)

type webFlags struct {
	Web    hostPort `group:"For browsers" placeholder:"HOST:PORT" help:"Serve the shim's files and browsers' WebSockets here, and STUN on the same UDP port."`
	WebURL string   `group:"For browsers" name:"web-url" placeholder:"URL" help:"Where browsers reach --web, for other nodes to tell them. The default follows --acme, or a specific host in --web."`
}

func (w *webFlags) validateWeb() error {
	if w.WebURL != "" && w.Web == "" {
		return errors.New("--web-url needs --web; add where to serve browsers, such as --web :443")
	}
	if _, err := parseURL(w.WebURL); w.WebURL != "" && err != nil {
		return fmt.Errorf("--web-url: %w", err)
	}
	return nil
}

// openWeb prepares what goes with the TCP listener of --web.
func (w *webFlags) openWeb(ctx context.Context, e *endpoint, secure tlsFlags, log *slog.Logger) (*crowdcache.Web, error) {
	stun, err := e.listenUDP(ctx)
	if err != nil {
		return nil, fmt.Errorf("--web: STUN: %w; choose a port that is free for UDP too", err)
	}

	host, port := e.hostAndPort()
	url := w.WebURL
	switch specific := host != "" && !net.ParseIP(host).IsUnspecified(); {
	case url != "":
	case secure.ACME != "":
		url = "https://" + secure.ACME
	case specific && secure.hasTLS():
		url = "https://" + net.JoinHostPort(host, port)
	case specific:
		url = "http://" + net.JoinHostPort(host, port)
	default:
		log.Warn(`browsers will find this node only if the site file lists it in "nodes"; give --web-url for other nodes to tell them`)
	}
	return &crowdcache.Web{URL: url, STUN: stun}, nil
}

// openWebAtGateway is openWeb for a node that takes browsers on its gateway's port. The site must be served
// whatever else has that UDP port.
func openWebAtGateway(ctx context.Context, gateway *endpoint, site string, log *slog.Logger) *crowdcache.Web {
	stun, err := gateway.listenUDP(ctx)
	if err != nil {
		log.Warn("there is no STUN, so few visitors behind NATs will reach each other; free the gateway's UDP port", "error", err)
	}
	return &crowdcache.Web{URL: strings.TrimSuffix(site, "/") + front.EndpointPath, STUN: stun}
}
