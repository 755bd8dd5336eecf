package datadir_test

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/disk/datadir"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const (
	writerEnv = "DATADIR_TEST_WRITER"
	capacity  = 2 << 20
)

func TestMain(m *testing.M) {
	if path := os.Getenv(writerEnv); path != "" {
		panic(write(path))
	}
	if path := os.Getenv(packerEnv); path != "" {
		panic(pack(path))
	}
	m.Run()
}

// write stores objects, and evicts them, until it is killed.
func write(path string) error {
	dir, err := datadir.Open(path)
	if err != nil {
		return err
	}
	s, err := store.Open(dir.Blobs(), capacity)
	for i := 0; i < 100_000 && err == nil; i++ {
		hold := s.Hold()
		splitter := chunk.NewSplitter(hold.Add)
		_, _ = splitter.Write(swarmtest.Random(100 << 10)) // Finish would fail too.
		f := &fmd.FMD{Key: digest.Key{byte(i % 30)}, Status: 200, Made: time.Now(), Expires: time.Now().Add(time.Hour)}
		f.Body, err = splitter.Finish()
		if err == nil {
			err = s.Update(f.Key, func(r *store.Record) bool { r.FMD = f; return true })
		}
		hold.Release()
		fmt.Println("stored")
	}
	return err
}

func open(t *testing.T, path string) *datadir.Dir {
	t.Helper()
	dir, err := datadir.Open(path)
	swarmtest.Must(t, err)
	t.Cleanup(func() { dir.Close() })
	return dir
}

func TestEveryRecordIsWholeAfterAKill(t *testing.T) {
	path := t.TempDir()
	for round := range 10 {
		writer := exec.CommandContext(t.Context(), os.Args[0])
		writer.Env, writer.Stderr = append(os.Environ(), writerEnv+"="+path), t.Output()
		out, err := writer.StdoutPipe()
		swarmtest.Must(t, err)
		swarmtest.Must(t, writer.Start())
		for lines, n := bufio.NewScanner(out), 0; n < 5+5*round && lines.Scan(); {
			n++
		}
		time.Sleep(time.Duration(round) * 300 * time.Microsecond)
		swarmtest.Must(t, writer.Process.Kill())
		_ = writer.Wait()

		dir := open(t, path)
		s, err := store.Open(dir.Blobs(), capacity)
		swarmtest.Must(t, err)
		records := s.Recent(100, func(store.Record) bool { return true })
		for _, r := range records {
			for _, id := range r.FMD.Body.IDs {
				_, err := s.Chunk(id)
				swarmtest.Must(t, err)
			}
		}
		blobs, _ := dir.Blobs().List()
		files, _ := filepath.Glob(filepath.Join(path, "store", "*", "*"))
		if len(records) < 5 || len(blobs) != 4*len(records) || len(files) != 2*len(records)+1 {
			t.Fatalf("%d records of 3 chunks have %d blobs in %d files", len(records), len(blobs), len(files))
		}
		swarmtest.Must(t, dir.Close())
	}
}

func TestIdentityAndPeersPersist(t *testing.T) {
	path, peers := filepath.Join(t.TempDir(), "new", "folder"), []string{"/a", "/b"}
	dir := open(t, path)
	identity, err := dir.Identity()
	swarmtest.Must(t, err)
	swarmtest.Must(t, dir.SavePeers(peers))
	if _, err := datadir.Open(path); err == nil || !strings.Contains(err.Error(), "another peer is using it") {
		t.Errorf("opening it twice: %v", err)
	}
	swarmtest.Must(t, dir.Close())

	dir = open(t, path)
	if again, err := dir.Identity(); err != nil || !identity.Equal(again) || !slices.Equal(dir.Peers(), peers) {
		t.Errorf("came back with peers %v, %v", dir.Peers(), err)
	}
}

func TestADamagedIdentityIsNotReplaced(t *testing.T) {
	path := t.TempDir()
	file := filepath.Join(path, "identity.key")
	swarmtest.Must(t, os.WriteFile(file, []byte("damaged"), 0o600))
	_, err := open(t, path).Identity()
	if kept, _ := os.ReadFile(file); err == nil || !bytes.Equal(kept, []byte("damaged")) {
		t.Errorf("the file is now %q; %v", kept, err)
	}
}

func TestAFolderThatIsNotOursIsRefusedUntouched(t *testing.T) {
	for name, want := range map[string]string{"format": "upgrade crowdcache", "store": "name an empty folder"} {
		path := t.TempDir()
		swarmtest.Must(t, os.WriteFile(filepath.Join(path, name), []byte("crowdcache data 3\n"), 0o600))
		_, err := datadir.Open(path)
		if entries, _ := os.ReadDir(path); err == nil || !strings.Contains(err.Error(), want) || len(entries) != 1 {
			t.Errorf("%s: %v, leaving %v", name, err, entries)
		}
	}
}
