package web

import (
	"errors"
	"net"
	"sync"

	"github.com/pion/stun/v3"
	"golang.org/x/time/rate"
)

// stunPerSecond bounds the answers. Each is little larger than its request, so a
// forged source address gains next to nothing.
const stunPerSecond = 5000

// ServeSTUN answers binding requests (RFC 8489) on conn, until stop closes it.
func ServeSTUN(conn net.PacketConn) (stop func() error) {
	var wg sync.WaitGroup
	wg.Go(func() {
		limit, buf := rate.NewLimiter(stunPerSecond, stunPerSecond), make([]byte, 1500)
		for {
			n, from, err := conn.ReadFrom(buf)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			addr, isUDP := from.(*net.UDPAddr)
			request := &stun.Message{Raw: buf[:n]}
			if !limit.Allow() || err != nil || !isUDP || request.Decode() != nil || request.Type != stun.BindingRequest {
				continue
			}
			answer, err := stun.Build(request, stun.BindingSuccess, &stun.XORMappedAddress{IP: addr.IP, Port: addr.Port})
			if err == nil {
				_, _ = conn.WriteTo(answer.Raw, from) // The client asks again.
			}
		}
	})
	return func() error {
		defer wg.Wait()
		if err := conn.Close(); !errors.Is(err, net.ErrClosed) {
			return err
		}
		return nil
	}
}
