// Package contact converts between libp2p's peers and the contacts in messages, bounds
// the contacts that other peers send, and knows a node's own.
package contact

import (
	"slices"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// maxIDLength is the length of the longest peer ID, which has its key inside.
const maxIDLength = 44

// From returns a peer with the addresses that are likeliest to reach it.
func From(info peer.AddrInfo) wire.Contact {
	addrs := info.Addrs
	if len(addrs) > 1 {
		addrs = slices.SortedStableFunc(slices.Values(addrs), byReach)
	}
	c := wire.Contact{ID: wire.PeerID(info.ID)}
	for _, addr := range addrs {
		c.Addrs = append(c.Addrs, string(addr.Bytes()))
	}
	return Bounded(c)
}

// byReach puts public addresses first, and loopback last.
func byReach(a, b ma.Multiaddr) int {
	rank := func(addr ma.Multiaddr) int {
		switch {
		case manet.IsPublicAddr(addr):
			return 0
		case manet.IsIPLoopback(addr):
			return 2
		}
		return 1
	}
	return rank(a) - rank(b)
}

// Bounded returns c with no more addresses, and none longer, than a message may have.
func Bounded(c wire.Contact) wire.Contact {
	tooLong := func(addr string) bool { return len(addr) > wire.MaxAddr }
	if len(c.Addrs) <= wire.MaxAddrs && !slices.ContainsFunc(c.Addrs, tooLong) {
		return c
	}
	addrs := slices.DeleteFunc(slices.Clone(c.Addrs), tooLong)
	c.Addrs = slices.Clone(addrs[:min(len(addrs), wire.MaxAddrs)])
	return c
}

// First returns as many contacts as one message may name.
func First(contacts []wire.Contact) []wire.Contact {
	return contacts[:min(len(contacts), wire.MaxContacts)]
}

// AddrInfo returns the node to dial for a contact, without the addresses that do not parse.
func AddrInfo(c wire.Contact) (peer.AddrInfo, error) {
	id, err := peer.IDFromBytes([]byte(c.Node()))
	if err != nil {
		return peer.AddrInfo{}, err
	}
	info := peer.AddrInfo{ID: id}
	for _, raw := range Bounded(c).Addrs {
		if addr, err := ma.NewMultiaddrBytes([]byte(raw)); err == nil {
			info.Addrs = append(info.Addrs, addr)
		}
	}
	return info, nil
}

// NodeID returns the ID of a node, or of the node that a browser is attached to.
func NodeID(c wire.Contact) peer.ID { return peer.ID(c.Node()) }

// IsNode reports whether a contact is a node with a valid ID.
func IsNode(c wire.Contact) bool {
	_, err := peer.IDFromBytes([]byte(c.ID))
	return err == nil && !c.Browser && len(c.ID) <= maxIDLength
}

// Nodes returns those of another peer's contacts that are nodes, bounded.
func Nodes(contacts []wire.Contact) []wire.Contact {
	var nodes []wire.Contact
	for _, c := range contacts {
		if IsNode(c) {
			nodes = append(nodes, Bounded(c))
		}
	}
	return nodes
}

// Distinct returns each peer once, where it first stands, with all its addresses.
func Distinct(contacts []wire.Contact) []wire.Contact {
	var peers []wire.Contact
	for _, c := range contacts {
		i := slices.IndexFunc(peers, wire.Is(c.ID))
		if i < 0 {
			peers = append(peers, c)
		} else if !slices.Equal(peers[i].Addrs, c.Addrs) {
			peers[i].Addrs = slices.Concat(peers[i].Addrs, c.Addrs)
		}
	}
	return peers
}

// Contains reports whether a peer is among the contacts.
func Contains(contacts []wire.Contact, id wire.PeerID) bool {
	return slices.ContainsFunc(contacts, wire.Is(id))
}

// Closer reports whether a is nearer than b to a key, by Kademlia's distance.
func Closer(a, b wire.Contact, key digest.Key) bool {
	return kbucket.Closer(NodeID(a), NodeID(b), string(key.Multihash()))
}
