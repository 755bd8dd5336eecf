package check

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pion/stun/v3"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
	"github.com/crowdcache/crowdcache/internal/swarm/web"
)

// A datagram may be lost, so STUN is asked stunTries times.
const stunTries, stunWait = 3, time.Second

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
	conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(u.Hostname(), strconv.Itoa(port)))
	if err != nil {
		return err
	}
	defer conn.Close()

	request := stun.MustBuild(stun.TransactionID, stun.BindingRequest)
	packet := make([]byte, 1500)
	for range stunTries {
		// A failure of either shows as no answer.
		_ = conn.SetDeadline(time.Now().Add(stunWait))
		_, _ = conn.Write(request.Raw)
		n, err := conn.Read(packet)
		var answer stun.Message
		if err == nil && stun.Decode(packet[:n], &answer) == nil && answer.TransactionID == request.TransactionID {
			return nil
		}
	}
	return fmt.Errorf("no answer, so visitors behind NAT cannot reach each other; open UDP port %d", port)
}
