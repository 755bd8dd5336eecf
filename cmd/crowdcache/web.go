package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
)

type webFlags struct {
	Web    hostPort `group:"For browsers" placeholder:"HOST:PORT" help:"Serve the shim's files and browsers' WebSockets here, and by default STUN on the same UDP port."`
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

// webURL returns where browsers reach the TCP listener of --web, if that is known.
func (w *webFlags) webURL(e *endpoint, secure tlsFlags, log *slog.Logger) string {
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
	return url
}
