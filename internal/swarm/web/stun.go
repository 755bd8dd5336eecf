package web

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/pion/stun/v3"
	"golang.org/x/time/rate"
)

// stunPerSecond bounds the answers. Each is little larger than its request, so a
// forged source address gains next to nothing.
const stunPerSecond = 5000

// ServeSTUN answers binding requests (RFC 8489) on conn, until stop closes it.
func ServeSTUN(conn net.PacketConn) (stop func() error) {
	var wg sync.WaitGroup
	wg.Go(func() { answerSTUN(conn) })
	return func() error {
		defer wg.Wait()
		if err := conn.Close(); !errors.Is(err, net.ErrClosed) {
			return err
		}
		return nil
	}
}

// answerSTUN returns when conn is closed.
func answerSTUN(conn net.PacketConn) {
	limit := rate.NewLimiter(stunPerSecond, stunPerSecond)
	buf := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		allowed := limit.Allow()
		addr, isUDP := from.(*net.UDPAddr)
		if !allowed || err != nil || !isUDP {
			continue
		}
		request := &stun.Message{Raw: buf[:n]}
		if err := request.Decode(); err != nil || request.Type != stun.BindingRequest {
			continue
		}
		answer, err := stun.Build(request, stun.BindingSuccess, &stun.XORMappedAddress{IP: addr.IP, Port: addr.Port})
		if err == nil {
			_, _ = conn.WriteTo(answer.Raw, from) // The client asks again.
		}
	}
}

// A datagram may be lost, so STUN is asked stunTries times.
const stunTries, stunWait = 3, time.Second

// AskSTUN returns an error unless STUN answers at a host's port.
func AskSTUN(ctx context.Context, host string, port int) error {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(host, strconv.Itoa(port)))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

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
