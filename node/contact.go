package node

import (
	"cmp"
	"slices"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/crowdcache/crowdcache/internal/core/wire"
)

// contact returns a peer with the addresses that are likeliest to reach it.
func contact(info peer.AddrInfo) wire.Contact {
	reach := func(a ma.Multiaddr) int {
		switch {
		case manet.IsPublicAddr(a):
			return 0
		case manet.IsIPLoopback(a):
			return 2
		}
		return 1
	}
	if len(info.Addrs) > 1 {
		info.Addrs = slices.SortedStableFunc(slices.Values(info.Addrs), func(a, b ma.Multiaddr) int { return reach(a) - reach(b) })
	}
	c := wire.Contact{ID: wire.PeerID(info.ID)}
	for _, a := range info.Addrs {
		c.Addrs = append(c.Addrs, string(a.Bytes()))
	}
	return bounded(c)
}

func bounded(c wire.Contact) wire.Contact {
	if long := func(a string) bool { return len(a) > wire.MaxAddr }; len(c.Addrs) > wire.MaxAddrs || slices.ContainsFunc(c.Addrs, long) {
		c.Addrs = slices.DeleteFunc(slices.Clone(c.Addrs), long)
		c.Addrs = slices.Clone(c.Addrs[:min(len(c.Addrs), wire.MaxAddrs)])
	}
	return c
}

// addrInfo returns the node to dial for a contact, less what does not parse.
func addrInfo(c wire.Contact) (peer.AddrInfo, error) {
	id, err := peer.IDFromBytes([]byte(c.Node()))
	info := peer.AddrInfo{ID: id}
	for _, raw := range bounded(c).Addrs {
		if a, err := ma.NewMultiaddrBytes([]byte(raw)); err == nil {
			info.Addrs = append(info.Addrs, a)
		}
	}
	return info, err
}

func (n *Node) contact() wire.Contact {
	c := contact(peer.AddrInfo{ID: n.self, Addrs: n.cfg.Host.Addrs()})
	c.At = n.at()
	return c
}

// asHolder returns l with this peer as its holder, unless nobody could reach it.
func (s swarm) asHolder(l wire.Listing) wire.Listing {
	if l.Holders = nil; s.listens && l.FMD != nil {
		l.Holders = []wire.Contact{{ID: s.as.ID, Addrs: s.contact().Addrs, Browser: s.as.Browser, At: s.at()}}
	}
	return l
}

// nearer returns the nodes in the routing table that are nearest to a target.
func (n *Node) nearer(target []byte, except wire.PeerID) (contacts []wire.Contact) {
	for _, id := range n.dht.RoutingTable().NearestPeers(kbucket.ConvertKey(string(target)), wire.MaxContacts+1) {
		if wire.PeerID(id) != except && len(contacts) < wire.MaxContacts {
			contacts = append(contacts, contact(n.cfg.Host.Peerstore().PeerInfo(id)))
		}
	}
	return contacts
}

func peerID(c wire.Contact) peer.ID { return peer.ID(c.Node()) }

func isNode(c wire.Contact) bool {
	_, err := peer.IDFromBytes([]byte(c.ID))
	return err == nil && !c.Browser && len(c.ID) <= maxID
}

// maxID is the length of the longest peer ID, which has its key inside.
const maxID = 44

// nodesOf returns those of another peer's contacts that are nodes, fit to be kept.
func nodesOf(contacts []wire.Contact) (nodes []wire.Contact) {
	for _, c := range contacts {
		if isNode(c) {
			nodes = append(nodes, bounded(c))
		}
	}
	return nodes
}

// distinct returns each peer once, where it first stands, with all its addresses.
func distinct(contacts []wire.Contact) (peers []wire.Contact) {
	for _, c := range contacts {
		if i := slices.IndexFunc(peers, wire.Is(c.ID)); i < 0 {
			peers = append(peers, c)
		} else if !slices.Equal(peers[i].Addrs, c.Addrs) {
			peers[i].Addrs = slices.Concat(peers[i].Addrs, c.Addrs)
		}
	}
	return peers
}

func sameID(a, b wire.Contact) bool { return a.ID == b.ID }
func byID(a, b wire.Contact) int    { return cmp.Compare(a.ID, b.ID) }
