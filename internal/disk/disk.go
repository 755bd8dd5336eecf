// Package disk gives a peer what it keeps between runs: its identity, its copies, the nodes that it
// knew and the site's purges. Package datadir has the folder's layout.
package disk

import (
	"crypto/ed25519"
	"errors"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/disk/datadir"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// Data is a peer's lasting state, as the last run left it, and the means to save it for the next.
type Data struct {
	Identity ed25519.PrivateKey
	Blobs    store.Blobs
	Nodes    []peer.AddrInfo
	Purges   []wire.Purge

	// SaveNodes and SavePurges log their failures. They are nil without a folder.
	SaveNodes  func([]peer.AddrInfo)
	SavePurges func([]*wire.Purges)

	dir *datadir.Dir
}

// Open opens the data folder at path, or makes it. With an empty path, the state is new and in
// memory. The caller must close the result.
func Open(path string, log *slog.Logger) (*Data, error) {
	if path == "" {
		return inMemory()
	}
	dir, err := datadir.Open(path)
	if err != nil {
		return nil, err
	}
	identity, err := dir.Identity()
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	migrate(dir, log)
	return &Data{
		Identity: identity,
		Blobs:    dir.Blobs(),
		Nodes:    p2p.ParseValid(dir.Peers()),
		Purges:   dir.Purges(),
		SaveNodes: func(nodes []peer.AddrInfo) {
			if err := dir.SavePeers(p2p.Addrs(nodes...)); err != nil {
				log.Warn("cannot save the known nodes", "error", err)
			}
		},
		SavePurges: func(pages []*wire.Purges) {
			if err := dir.SavePurges(pages); err != nil {
				log.Warn("cannot save the purges", "error", err)
			}
		},
		dir: dir,
	}, nil
}

// migrate brings the store of an earlier release to today's format, as far as it can. What is
// left is usable as it is, and is tried again at the next start.
func migrate(dir *datadir.Dir, log *slog.Logger) {
	loose, err := dir.LooseChunks()
	if len(loose) > 0 {
		log.Info("converting the data folder to format 2; it is safe to stop", "chunks", len(loose))
		err = dir.Pack(loose)
	}
	if err != nil {
		log.Warn("cannot convert all of the data folder now; nothing is lost", "error", err)
	}
}

func inMemory() (*Data, error) {
	_, identity, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return &Data{Identity: identity, Blobs: new(store.Memory)}, nil
}

// Close lets another peer open the folder.
func (d *Data) Close() error {
	if d.dir == nil {
		return nil
	}
	return d.dir.Close()
}
