// Package routing keeps a node's Kademlia routing table, and keeps the node in the swarm.
package routing

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
)

const (
	// Concurrency is how many nodes a walk asks at once: Kademlia's alpha.
	Concurrency = 3
	// BucketSize is kad-dht's. A bucket with fewer has all the nodes that belong in it.
	BucketSize = 20

	kadProtocol = "/crowdcache/kad/1.0.0"
)

// A Table is kad-dht's routing table, which kad-dht fills and answers FIND_NODE from.
// It is safe for concurrent use.
type Table struct {
	host     host.Host
	dht      *dht.IpfsDHT
	requests atomic.Int64
}

// NewTable starts kad-dht, and the caller must close it. If prefilled is not nil, those nodes
// go into the table undialled, and kad-dht never refreshes it. That is for an emulator.
func NewTable(self *contact.Self, prefilled []peer.AddrInfo) (*Table, error) {
	t := &Table{host: self.Host()}
	mode := dht.ModeClient
	if self.Listens() {
		mode = dht.ModeAutoServer // A server, until the host is known to be behind a NAT.
	}
	options := []dht.Option{
		dht.Mode(mode),
		dht.ProtocolPrefix("/crowdcache"),
		dht.Concurrency(Concurrency),
		// kad-dht only routes. A record for every reader would move the flash
		// crowd onto the nodes nearest the key.
		dht.DisableProviders(),
		dht.DisableValues(),
		dht.RoutingTablePersistence(0), // The Joiner does that.
		dht.OnRequestHook(func(context.Context, network.Stream, *pb.Message) { t.requests.Add(1) }),
	}
	if prefilled != nil {
		options = append(options, dht.DisableAutoRefresh())
	}
	kad, err := dht.New(t.host, options...)
	if err != nil {
		return nil, fmt.Errorf("starting the DHT: %w", err)
	}
	t.dht = kad
	for _, info := range prefilled {
		t.host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.RecentlyConnectedAddrTTL)
		t.add(info.ID)
	}
	return t, nil
}

// Close stops kad-dht.
func (t *Table) Close() error { return t.dht.Close() }

// Requests counts the requests that kad-dht has answered.
func (t *Table) Requests() int64 { return t.requests.Load() }

// Size counts the nodes in the table.
func (t *Table) Size() int { return t.dht.RoutingTable().Size() }

// Has reports whether a node is in the table.
func (t *Table) Has(id peer.ID) bool { return t.dht.RoutingTable().Find(id) != "" }

// add reports whether the node is new to the table.
func (t *Table) add(id peer.ID) bool {
	added, _ := t.dht.RoutingTable().TryAddPeer(id, true, false) // A full bucket needs no more.
	return added
}

// Remove takes a node out of the table.
func (t *Table) Remove(id peer.ID) { t.dht.RoutingTable().RemovePeer(id) }

// Refresh refills every bucket, and waits for that.
func (t *Table) Refresh() error { return <-t.dht.ForceRefresh() }

// Routes reports whether a connected peer routes for others, whether or not it is in the table.
func (t *Table) Routes(id peer.ID) bool {
	protocol, _ := t.host.Peerstore().FirstSupportedProtocol(id, kadProtocol)
	return protocol != ""
}

// Contact returns a node with the addresses that are known for it.
func (t *Table) Contact(id peer.ID) wire.Contact {
	return contact.From(t.host.Peerstore().PeerInfo(id))
}

// Nearest returns up to count nodes of the table, the nearest to a position first.
func (t *Table) Nearest(position kbucket.ID, count int) []peer.ID {
	return t.dht.RoutingTable().NearestPeers(position, count)
}

// Nearer returns the nodes to name in a reply to a peer that is walking toward a target.
func (t *Table) Nearer(target []byte, asker wire.PeerID) []wire.Contact {
	var contacts []wire.Contact
	for _, id := range t.Nearest(kbucket.ConvertKey(string(target)), wire.MaxContacts+1) {
		if wire.PeerID(id) != asker && len(contacts) < wire.MaxContacts {
			contacts = append(contacts, t.Contact(id))
		}
	}
	return contacts
}

// Shuffled returns the whole table in a random order.
func (t *Table) Shuffled() []peer.ID {
	ids := t.dht.RoutingTable().ListPeers()
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// Sample returns up to count nodes of the table, chosen at random.
func (t *Table) Sample(count int) []wire.Contact {
	var nodes []wire.Contact
	ids := t.Shuffled()
	for _, id := range ids[:min(len(ids), count)] {
		nodes = append(nodes, t.Contact(id))
	}
	return nodes
}

// FindNode sends kad-dht's own FIND_NODE, and returns the nodes that the reply names.
func (t *Table) FindNode(ctx context.Context, to peer.AddrInfo, target []byte) ([]wire.Contact, error) {
	t.host.Peerstore().AddAddrs(to.ID, to.Addrs, peerstore.TempAddrTTL)
	reply, err := t.dht.MessageSender().SendRequest(ctx, to.ID, pb.NewMessage(pb.Message_FIND_NODE, target, 0))
	if err != nil {
		return nil, err
	}
	var nearer []wire.Contact
	named := reply.GetCloserPeers()
	for _, info := range pb.PBPeersToPeerInfos(named[:min(len(named), wire.MaxContacts)]) {
		nearer = append(nearer, contact.From(*info))
	}
	return nearer, nil
}
