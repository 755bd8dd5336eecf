// Package datadir owns the folder that --data names:
//
//	format        "crowdcache data 2"
//	lock          locked while a peer runs
//	identity.key  the peer's private key
//	peers         nodes to rejoin through, one multiaddr a line
//	purges        the site's purges, as frames of the wire protocol
//	store/packs/  the store's whole chunks, 1,024 to a file
//	store/XX/     its other blobs, spread by the end of their names
//	store/tmp/    blobs being written
package datadir

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
)

// A folder in oldFormat has no packs, and is otherwise the same.
const format, oldFormat = "crowdcache data 2", "crowdcache data 1"

// A Dir is an open data folder. It is safe for concurrent use.
type Dir struct {
	path  string
	lock  *flock.Flock
	blobs blobs
}

// Open opens the folder at path, or makes it. It refuses, untouched, a folder in
// a format that it does not know, and one that another peer has open.
func Open(path string) (*Dir, error) {
	d := &Dir{path: path, lock: flock.New(filepath.Join(path, "lock"))}
	if err := d.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", path, err), d.Close())
	}
	return d, nil
}

func (d *Dir) open() error {
	found, err := d.readFormat()
	if err != nil {
		return err
	}
	if err := d.takeLock(); err != nil {
		return err
	}
	if found != format {
		if err := d.replace("format", []byte(format+"\n")); err != nil {
			return err
		}
	}

	d.blobs.files = files(d.file("store"))
	if err := os.RemoveAll(d.blobs.files.tmp()); err != nil {
		return err
	}
	if err := os.MkdirAll(d.blobs.files.tmp(), 0o700); err != nil {
		return err
	}
	d.blobs.packs, err = openPacks(filepath.Join(d.file("store"), "packs"))
	return err
}

// readFormat returns a format that this release knows, or "" for a new folder.
func (d *Dir) readFormat() (string, error) {
	text, err := os.ReadFile(d.file("format"))
	found := strings.TrimSpace(string(text))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(d.file("store")); err == nil {
			return "", errors.New(`it has a "store" that crowdcache did not make; name an empty folder`)
		}
	case err != nil:
		return "", fmt.Errorf("%w; name a folder that this user can read and write", err)
	case found != format && found != oldFormat:
		return "", fmt.Errorf("its format is %.40q and this release reads %q; upgrade crowdcache, or name another folder", found, format)
	}
	return found, nil
}

func (d *Dir) takeLock() error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return fmt.Errorf("%w; name a folder that this user can write", err)
	}
	locked, err := d.lock.TryLock()
	if err != nil {
		return fmt.Errorf("%w; name a folder that this user can write", err)
	}
	if !locked {
		return errors.New("another peer is using it; stop that peer, or give each its own folder")
	}
	return nil
}

// Close lets another peer open the folder.
func (d *Dir) Close() error {
	var err error
	if d.blobs.packs != nil {
		err = d.blobs.packs.close()
	}
	return errors.Join(err, d.lock.Close())
}

// Blobs returns the place for the store.
func (d *Dir) Blobs() store.Blobs { return d.blobs }

// Identity returns the peer's key, which it makes on first use.
func (d *Dir) Identity() (ed25519.PrivateKey, error) {
	const name = "identity.key"
	key, err := keyfile.Read(d.file(name))
	if err == nil {
		return key, nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is unreadable or damaged; restore it, or delete it to start under a new peer ID", d.file(name))
	}
	key, text, err := keyfile.New()
	if err != nil {
		return nil, err
	}
	return key, d.replace(name, text)
}

// Peers returns the addresses last given to SavePeers. They are only hints, so a
// file that cannot be read has none.
func (d *Dir) Peers() []string {
	data, _ := os.ReadFile(d.file("peers"))
	return strings.Fields(string(data))
}

// SavePeers keeps addresses for the next start.
func (d *Dir) SavePeers(addrs []string) error {
	return d.replace("peers", []byte(strings.Join(addrs, "\n")+"\n"))
}

// Purges returns those last given to SavePurges. If the file is damaged it returns those
// before the damage; other nodes have the rest.
func (d *Dir) Purges() (purges []wire.Purge) {
	data, _ := os.ReadFile(d.file("purges"))
	for r := bytes.NewReader(data); ; {
		m, _ := wire.Read(r)
		page, ok := m.(*wire.Purges)
		if !ok {
			return purges
		}
		purges = append(purges, page.Purges...)
	}
}

// SavePurges keeps purges for the next start.
func (d *Dir) SavePurges(pages []*wire.Purges) error {
	var file bytes.Buffer
	for _, page := range pages {
		if err := wire.Write(&file, page); err != nil {
			return err
		}
	}
	return d.replace("purges", file.Bytes())
}

func (d *Dir) file(name string) string { return filepath.Join(d.path, name) }

// replace writes a file that must be whole even after a power cut.
func (d *Dir) replace(name string, data []byte) error {
	f, err := os.OpenFile(d.file(name+".new"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), d.file(name))
}
