package p2p

import (
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/crowdcache/crowdcache/internal/swarm/refusal"
)

// countingManager counts what a resource manager refuses. libp2p's own reports leave out the limits on an address.
type countingManager struct {
	network.ResourceManager
	refusals *refusal.Counter
}

func (m countingManager) OpenConnection(dir network.Direction, usesFD bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	scope, err := m.ResourceManager.OpenConnection(dir, usesFD, remote)
	if err != nil {
		m.refusals.Add(refusal.PeerConnection, "error", err)
	}
	return scope, err
}

func (m countingManager) OpenStream(id peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	scope, err := m.ResourceManager.OpenStream(id, dir)
	if err != nil {
		m.refusals.Add(refusal.PeerStream, "error", err)
		return nil, err
	}
	return countingStream{StreamManagementScope: scope, refusals: m.refusals}, nil
}

type countingStream struct {
	network.StreamManagementScope
	refusals *refusal.Counter
}

func (s countingStream) SetProtocol(id protocol.ID) error {
	err := s.StreamManagementScope.SetProtocol(id)
	if err != nil {
		s.refusals.Add(refusal.PeerStream, "error", err)
	}
	return err
}
