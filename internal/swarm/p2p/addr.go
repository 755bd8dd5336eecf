package p2p

import (
	"cmp"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// DefaultListen returns free ports on every IPv4 interface.
func DefaultListen(closed bool) []string {
	if closed {
		return []string{"/ip4/0.0.0.0/tcp/0"}
	}
	return []string{"/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1"}
}

// ParseListen reads an address to listen on, in a closed swarm or an open one.
func ParseListen(text string, closed bool) (ma.Multiaddr, error) {
	addr, _ := ma.NewMultiaddr(text)
	onIP := len(addr) > 0 && (addr[0].Code() == ma.P_IP4 || addr[0].Code() == ma.P_IP6)
	if !onIP || !hasTransport(addr) {
		return nil, errors.New("write a multiaddr such as /ip4/0.0.0.0/tcp/4001 or /ip4/0.0.0.0/udp/4001/quic-v1")
	}
	if closed && addr[1].Code() != ma.P_TCP {
		return nil, errors.New("QUIC cannot use a swarm key; listen on TCP, such as /ip4/0.0.0.0/tcp/4001")
	}
	return addr, nil
}

// ParseAnnounce reads an address at which others can dial this host.
func ParseAnnounce(text string) (ma.Multiaddr, error) {
	addr, _ := ma.NewMultiaddr(text)
	if !hasTransport(addr) || manet.IsIPUnspecified(addr) || addr[1].Value() == "0" {
		return nil, errors.New("write where other nodes can dial this one, such as /ip4/203.0.113.5/tcp/4001 or /dns4/n1.example.com/tcp/4001")
	}
	return addr, nil
}

// ParsePeer reads the address of a node.
func ParsePeer(text string) (peer.AddrInfo, error) {
	full, _ := ma.NewMultiaddr(text)
	addr, id := peer.SplitAddr(full)
	isDNSAddr := len(addr) == 1 && addr[0].Code() == ma.P_DNSADDR
	dialable := isDNSAddr || hasTransport(addr)
	if id == "" || !dialable {
		return peer.AddrInfo{}, errors.New(`write an address that the node logs at start, such as /dns4/n1.example.com/tcp/4001/p2p/ID`)
	}
	return peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{addr}}, nil
}

// ParseValid returns the nodes at some addresses, merged. It skips what [ParsePeer] refuses.
func ParseValid(addrs []string) []peer.AddrInfo {
	var nodes []peer.AddrInfo
	for _, addr := range addrs {
		if info, err := ParsePeer(addr); err == nil {
			nodes = append(nodes, info)
		}
	}
	return Merge(nodes)
}

// CheckPeer is [ParsePeer] for its error alone.
func CheckPeer(text string) error {
	_, err := ParsePeer(text)
	return err
}

// hasTransport reports whether addr is a host, and then TCP or QUIC.
func hasTransport(addr ma.Multiaddr) bool {
	var codes []int
	for _, c := range addr {
		codes = append(codes, c.Code())
	}
	if len(codes) < 2 {
		return false
	}
	return slices.Equal(codes[1:], []int{ma.P_TCP}) || slices.Equal(codes[1:], []int{ma.P_UDP, ma.P_QUIC_V1})
}

// Addrs returns the addresses of nodes in the form that [ParsePeer] reads.
func Addrs(nodes ...peer.AddrInfo) []string {
	addrs := []string{}
	for _, info := range nodes {
		for _, addr := range info.Addrs {
			addrs = append(addrs, addr.String()+"/p2p/"+info.ID.String())
		}
	}
	return addrs
}

// Merge makes one entry of those with the same ID, in the order of their IDs.
func Merge(nodes []peer.AddrInfo) (merged []peer.AddrInfo) {
	byID := func(m peer.AddrInfo, id peer.ID) int { return cmp.Compare(m.ID, id) }
	for _, info := range nodes {
		i, found := slices.BinarySearchFunc(merged, info.ID, byID)
		if !found {
			merged = slices.Insert(merged, i, peer.AddrInfo{ID: info.ID})
		}
		merged[i].Addrs = append(merged[i].Addrs, info.Addrs...)
	}
	return merged
}
