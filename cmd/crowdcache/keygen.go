package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/disk/keyfile"
)

type keygenCmd struct {
	Out   string `required:"" placeholder:"FILE" help:"Where to write the private key. An existing file is never replaced."`
	Swarm bool   `help:"Make the shared secret of a closed swarm, for --swarm-key, and print nothing."`
}

func (k *keygenCmd) Run(c console) error {
	if k.Swarm {
		return k.write(keyfile.NewSwarm())
	}
	key, content, err := keyfile.New()
	if err != nil {
		return err
	}
	if err := k.write(content); err != nil {
		return err
	}
	_, err = fmt.Fprintln(c.out, crowdcache.PublicKey(key))
	return err
}

func (k *keygenCmd) write(content []byte) error {
	err := create(k.Out, content, 0o600)
	if errors.Is(err, fs.ErrExist) {
		held := ""
		if key, err := keyfile.Read(k.Out); err == nil {
			held = " (its public key is " + crowdcache.PublicKey(key) + ")"
		}
		return fmt.Errorf("--out: %s exists%s; name a new file", k.Out, held)
	}
	if err != nil {
		return fmt.Errorf("--out: %w; name a file in a folder that this user can write", err)
	}
	return nil
}

// create writes a whole new file, or none.
func create(path string, content []byte, mode os.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
