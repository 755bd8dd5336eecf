package datadir

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// files keeps blobs in a folder, a file for each.
type files string

func (f files) tmp() string { return filepath.Join(string(f), "tmp") }

func (f files) path(name string) string {
	return filepath.Join(string(f), name[max(len(name)-2, 0):], name)
}

func (f files) Get(name string) ([]byte, error) { return os.ReadFile(f.path(name)) }

// Fill takes fewer system calls than Get.
func (f files) Fill(name string, buffer []byte) ([]byte, error) {
	file, err := os.OpenFile(f.path(name), os.O_RDONLY|nonblock, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	n, err := file.ReadAt(buffer, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buffer[:n], err
}

// Put writes a new blob in place, and so spares most blobs a rename.
func (f files) Put(name string, data []byte) error {
	file, err := os.OpenFile(f.path(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL|nonblock, 0o600)
	if err != nil {
		return f.replace(name, data)
	}
	_, err = file.Write(data)
	err = errors.Join(err, file.Close())
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return nil
}

func (f files) replace(name string, data []byte) error {
	tmp, err := os.CreateTemp(f.tmp(), "")
	if err != nil {
		return err
	}
	_, err = tmp.Write(data)
	err = errors.Join(err, tmp.Close())
	if err == nil {
		err = f.move(tmp.Name(), f.path(name))
	}
	if err != nil {
		return errors.Join(err, os.Remove(tmp.Name()))
	}
	return nil
}

func (files) move(from, to string) error {
	if err := os.Rename(from, to); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	return os.Rename(from, to)
}

func (f files) Delete(name string) error {
	if err := os.Remove(f.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (f files) List() (map[string]int64, error) {
	sizes := map[string]int64{}
	err := filepath.WalkDir(string(f)+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || path != f.path(entry.Name()) {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			sizes[entry.Name()] = info.Size()
		}
		return err
	})
	return sizes, err
}
