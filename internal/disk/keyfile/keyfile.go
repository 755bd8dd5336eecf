// Package keyfile reads and makes the two kinds of key file: an Ed25519 key in
// PKCS #8 PEM, as OpenSSL writes it, and libp2p's pre-shared swarm key.
package keyfile

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"os"
	"strings"

	"github.com/libp2p/go-libp2p/core/pnet"
)

// SwarmKeySize is the length of a swarm key.
const SwarmKeySize = 32

// New returns a new Ed25519 key and the content of its file.
func New() (ed25519.PrivateKey, []byte, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// Read reads an Ed25519 key.
func Read(path string) (ed25519.PrivateKey, error) {
	const fix = `make one with "crowdcache keygen --out FILE"`
	data, err := read(path, fix)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is not an Ed25519 private key in PEM; %s", path, fix)
}

// NewSwarm returns the content of a new swarm key's file.
func NewSwarm() []byte {
	key := make([]byte, SwarmKeySize)
	rand.Read(key)
	return fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key)
}

// ReadSwarm reads a swarm key: libp2p's file, or just its 64 hexadecimal digits.
func ReadSwarm(path string) ([]byte, error) {
	const fix = `make one with "crowdcache keygen --swarm --out FILE"`
	data, err := read(path, fix)
	if err != nil {
		return nil, err
	}
	if key, err := hex.DecodeString(strings.TrimSpace(string(data))); err == nil && len(key) == SwarmKeySize {
		return key, nil
	}
	key, err := pnet.DecodeV1PSK(bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("%s is not a swarm key; %s", path, fix)
	}
	return key, nil
}

func read(path, fix string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w; check the path, or %s", err, fix)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), nil
}
