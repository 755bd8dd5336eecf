package strong

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/crowdcache/crowdcache/internal/core/lru"
	"github.com/crowdcache/crowdcache/internal/core/site"
)

// credentials issues and checks the proof that a peer may be an edge. A credential is a public
// key from the site file, and then its signature over the peer's claim.
type credentials struct {
	siteName string
	site     func() *site.Site
	// verified has the credentials whose signature has been checked, by peer.
	verified *lru.Table[peer.ID, []byte]
}

func newCredentials(siteName string, site func() *site.Site) *credentials {
	return &credentials{siteName: siteName, site: site, verified: lru.New[peer.ID, []byte](1024)}
}

// claim is what a key signs to make a peer an edge.
func (c *credentials) claim(id peer.ID) []byte {
	return []byte("crowdcache edge\x00" + id.String() + "\x00" + c.siteName)
}

func (c *credentials) issue(key ed25519.PrivateKey, id peer.ID) []byte {
	public := []byte(key[ed25519.SeedSize:])
	return slices.Concat(public, ed25519.Sign(key, c.claim(id)))
}

// verify looks for the key in the site file each time, as it may have been retired.
func (c *credentials) verify(id peer.ID, credential []byte) bool {
	if len(credential) != ed25519.PublicKeySize+ed25519.SignatureSize {
		return false
	}
	key, signature := credential[:ed25519.PublicKeySize], credential[ed25519.PublicKeySize:]
	if !c.site().AdmitsEdge(key) {
		return false
	}
	if known, _ := c.verified.Get(id); bytes.Equal(known, credential) {
		return true
	}
	if !ed25519.Verify(key, c.claim(id), signature) {
		return false
	}
	c.verified.Put(id, credential, time.Hour)
	return true
}

func (c *credentials) isReadOnly(credential []byte) bool {
	return len(credential) >= ed25519.PublicKeySize && c.site().OnlyReads(credential[:ed25519.PublicKeySize])
}
