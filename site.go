package crowdcache

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/crowdcache/crowdcache/internal/core/site"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
	"github.com/crowdcache/crowdcache/internal/swarm/p2p"
)

// A Site is a site file: which requests are shared, and whose signature counts.
// docs/configuration.md lists its fields.
type Site struct {
	parsed *site.Site
	text   []byte
}

// LoadSite reads a site file. Its error gives the line, the field and the fix for
// each mistake.
func LoadSite(path string) (*Site, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the site file: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, site.MaxFile+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read the site file: %w", err)
	}
	return parseSite(path, data)
}

// ParseSite is [LoadSite] for a file's content.
func ParseSite(data []byte) (*Site, error) { return parseSite("site file", data) }

func parseSite(name string, data []byte) (*Site, error) {
	parsed, err := site.Parse(name, data, p2p.CheckPeer)
	if err != nil {
		return nil, err
	}
	return &Site{parsed: parsed, text: slices.Clone(data)}, nil
}

// LoadKey reads a site's private key, as "crowdcache keygen" writes it.
func LoadKey(path string) (ed25519.PrivateKey, error) { return keyfile.Read(path) }

// PublicKey returns the text under which a site file lists a key.
func PublicKey(key ed25519.PrivateKey) string { return site.FormatKey(public(key)) }

func public(key ed25519.PrivateKey) ed25519.PublicKey {
	return ed25519.PublicKey(key[ed25519.SeedSize:])
}

// check reports a missing site, or a key that its readers would not accept.
func (s *Site) check(key ed25519.PrivateKey) error {
	switch {
	case s == nil || s.parsed == nil:
		return errors.New("there is no site; pass the result of LoadSite")
	case key == nil:
		return nil
	case len(key) != ed25519.PrivateKeySize:
		return errors.New("the key is not an Ed25519 private key; pass the result of LoadKey")
	case !s.parsed.HasKey(public(key)) && s.parsed.AdmitsEdge(public(key)):
		return errors.New("this is an edge key, which can neither sign nor purge; give it to an edge as its edge key")
	case !s.parsed.HasKey(public(key)):
		return fmt.Errorf(`the site file does not list this key, so nobody would accept its signature; add %q to "keys"`, PublicKey(key))
	}
	return nil
}

// checkEdgeKey reports a key that the home would not accept.
func (s *Site) checkEdgeKey(key ed25519.PrivateKey) error {
	switch {
	case key == nil:
		return nil
	case len(key) != ed25519.PrivateKeySize:
		return errors.New("the edge key is not an Ed25519 private key; pass the result of LoadKey")
	case !s.parsed.AdmitsEdge(public(key)):
		return fmt.Errorf(`the site file does not list this edge key; add %q to "edgeKeys" or "readKeys", in "strong"`, PublicKey(key))
	}
	return nil
}
