package check

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

func socketURL(node string) string { return "ws" + strings.TrimPrefix(node, "http") + "/ws" }

func (s *setup) checkNode(ctx context.Context, node string) {
	_, err := s.require(ctx, node+"/crowdcache.js")
	var welcome *wire.Welcome
	if err == nil {
		welcome, err = s.greet(ctx, node)
	}
	if !s.note("node "+node, err) {
		return
	}

	f, err := s.require(ctx, node+web.FingerprintPath)
	if err == nil {
		err = agree(strings.TrimSpace(string(f.text)), s.siteFile)
	} else {
		err = fmt.Errorf("%w; upgrade the node", err)
	}
	s.note("site file at "+node, err)
	s.note("STUN at "+node, askSTUN(ctx, node, welcome.STUNPort))
}

// greet attaches to a node as a browser does, and leaves again.
func (s *setup) greet(ctx context.Context, node string) (*wire.Welcome, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := web.Dial(ctx, &http.Client{Transport: s.Transport}, socketURL(node))
	if err != nil {
		return nil, fmt.Errorf("it takes no WebSocket (%w); have any proxy before it pass Upgrade on", err)
	}
	l := link.New(conn)
	var running sync.WaitGroup
	running.Go(func() {
		defer cancel()
		_ = l.Run(ctx, refuse) // Ask reports a link that has ended.
	})
	defer running.Wait()
	defer l.Close()

	var welcome *wire.Welcome
	if err := l.Ask(ctx, &wire.Hello{}, wire.Into(&welcome)); err != nil {
		return nil, fmt.Errorf("it does not answer on its WebSocket: %w", err)
	}
	return welcome, nil
}

func refuse(context.Context, wire.Message, func(wire.Message) error) error {
	return &wire.Refusal{Code: wire.Unsupported}
}

func askSTUN(ctx context.Context, node string, port int) error {
	if port == 0 {
		return errors.New("the node runs none, so visitors behind NAT cannot reach each other; run it with --web")
	}
	u, err := url.Parse(node)
	if err != nil {
		return err
	}
	return web.AskSTUN(ctx, u.Hostname(), port)
}
