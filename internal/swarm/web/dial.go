package web

import (
	"context"
	"net/http"

	"github.com/coder/websocket"

	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// Dial opens a node's WebSocket, as a browser does.
func Dial(ctx context.Context, client *http.Client, url string) (link.Conn, error) {
	options := &websocket.DialOptions{HTTPClient: client, Subprotocols: []string{subprotocol}}
	ws, _, err := websocket.Dial(ctx, url, options) //nolint:bodyclose // The connection has it.
	if err != nil {
		return nil, err
	}
	ws.SetReadLimit(link.MaxPacket)
	return dialed{ws}, nil
}

// A dialed is a [link.Conn] to a node.
type dialed struct{ ws *websocket.Conn }

func (d dialed) Send(packet []byte) error {
	return d.ws.Write(context.Background(), websocket.MessageBinary, packet)
}

func (d dialed) Receive() ([]byte, error) {
	_, packet, err := d.ws.Read(context.Background())
	return packet, err
}

func (d dialed) Close() { _ = d.ws.CloseNow() }
