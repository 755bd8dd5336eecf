package p2p

import (
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
)

type notifee func(peer.AddrInfo)

func (f notifee) HandlePeerFound(info peer.AddrInfo) { f(info) }

// Discover calls found with the peers of a site on the local network, and makes the
// host known to them, until it is closed.
func (h *Host) Discover(site string, found func(peer.AddrInfo)) (io.Closer, error) {
	// A service's name has at most 15 characters (RFC 6335, section 5.1).
	name := fmt.Sprintf("_cc-%.6x._udp", sha256.Sum256([]byte(site)))
	service := mdns.NewMdnsService(h.Host, name, notifee(found))
	if err := service.Start(); err != nil {
		return nil, fmt.Errorf("starting mDNS: %w; it needs a network interface with multicast", err)
	}
	return service, nil
}
