package datadir_test

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/disk/datadir"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const packerEnv = "DATADIR_TEST_PACKER"

// pack migrates a folder, and then waits to be killed.
func pack(path string) error {
	fmt.Println("starting")
	dir, err := datadir.Open(path)
	if err != nil {
		return err
	}
	loose, err := dir.LooseChunks()
	if err != nil {
		return err
	}
	if err := dir.Pack(loose); err != nil {
		return err
	}
	time.Sleep(time.Minute)
	return nil
}

func randomChunks(n int) map[string][]byte {
	chunks := map[string][]byte{}
	for range n {
		data := swarmtest.Random(chunk.Size)
		chunks[store.ChunkName(chunk.Sum(data))] = data
	}
	return chunks
}

func checkBlobs(t *testing.T, blobs store.Blobs, want map[string][]byte) {
	t.Helper()
	sizes, err := blobs.List()
	if err != nil || len(sizes) != len(want) {
		t.Fatalf("%d blobs, want %d: %v", len(sizes), len(want), err)
	}
	for name, data := range want {
		if got, err := blobs.Get(name); err != nil || !bytes.Equal(got, data) || sizes[name] != int64(len(data)) {
			t.Fatalf("%s is not as it was put: %v", name, err)
		}
	}
}

func storeFiles(path string) []string {
	files, _ := filepath.Glob(filepath.Join(path, "store", "*", "*"))
	return files
}

func TestChunksShareFilesAndReuseEachOthersRoom(t *testing.T) {
	path, chunks := t.TempDir(), randomChunks(1030)
	dir := open(t, path)
	for name, data := range chunks {
		swarmtest.Must(t, dir.Blobs().Put(name, data))
	}
	for name := range chunks {
		if len(chunks) > 10 {
			swarmtest.Must(t, dir.Blobs().Delete(name))
			delete(chunks, name)
		}
	}
	for name, data := range randomChunks(1020) {
		swarmtest.Must(t, dir.Blobs().Put(name, data))
		chunks[name] = data
	}
	if files := storeFiles(path); len(files) != 2 {
		t.Errorf("1,030 chunks are in %v", files)
	}
	swarmtest.Must(t, dir.Close())

	dir = open(t, path)
	checkBlobs(t, dir.Blobs(), chunks)
	for name := range chunks {
		swarmtest.Must(t, dir.Blobs().Delete(name))
	}
	if files := storeFiles(path); len(files) != 0 {
		t.Errorf("an empty store has %v", files)
	}
}

func TestAPackThatWasCutShortCostsOnlyItsChunks(t *testing.T) {
	path, chunks := t.TempDir(), randomChunks(3)
	dir := open(t, path)
	for name, data := range chunks {
		swarmtest.Must(t, dir.Blobs().Put(name, data))
	}
	swarmtest.Must(t, dir.Close())
	info, err := os.Stat(storeFiles(path)[0])
	swarmtest.Must(t, err)
	swarmtest.Must(t, os.Truncate(storeFiles(path)[0], info.Size()-1))

	blobs, lost := open(t, path).Blobs(), 0
	for name, data := range chunks {
		if _, err := blobs.Get(name); err != nil {
			lost++
			swarmtest.Must(t, blobs.Put(name, data))
		}
	}
	if lost != 1 {
		t.Errorf("%d chunks were lost", lost)
	}
	checkBlobs(t, blobs, chunks)
}

func TestTheMigrationFromFormat1SurvivesKills(t *testing.T) {
	path, blobs := t.TempDir(), randomChunks(700)
	blobs[store.ChunkName(chunk.Sum([]byte("short")))] = []byte("short")
	swarmtest.Must(t, os.WriteFile(filepath.Join(path, "format"), []byte("crowdcache data 1\n"), 0o600))
	for name, data := range blobs {
		folder := filepath.Join(path, "store", name[len(name)-2:])
		swarmtest.Must(t, os.MkdirAll(folder, 0o700))
		swarmtest.Must(t, os.WriteFile(filepath.Join(folder, name), data, 0o600))
	}

	// Each packer lives a little longer, so the kills fall all over the migration.
	for life, left := time.Duration(0), len(blobs); left > 0; life += life/4 + time.Millisecond {
		packer := exec.CommandContext(t.Context(), os.Args[0])
		packer.Env, packer.Stderr = append(os.Environ(), packerEnv+"="+path), t.Output()
		out, err := packer.StdoutPipe()
		swarmtest.Must(t, err)
		swarmtest.Must(t, packer.Start())
		bufio.NewScanner(out).Scan()
		time.Sleep(life)
		swarmtest.Must(t, packer.Process.Kill())
		_ = packer.Wait()

		// Opening a copy leaves the next packer the folder just as the kill left it.
		snapshot := filepath.Join(t.TempDir(), "snapshot")
		swarmtest.Must(t, os.CopyFS(snapshot, os.DirFS(path)))
		dir := open(t, snapshot)
		checkBlobs(t, dir.Blobs(), blobs)
		loose, err := dir.LooseChunks()
		swarmtest.Must(t, err)
		left = len(loose)
		swarmtest.Must(t, dir.Close())
		swarmtest.Must(t, os.RemoveAll(snapshot))
		t.Logf("killed after %v, with %d chunks loose", life, left)
		if life > 30*time.Second {
			t.Fatal("the migration does not end")
		}
	}
	format, _ := os.ReadFile(filepath.Join(path, "format"))
	if files := storeFiles(path); len(files) != 2 || string(format) != "crowdcache data 2\n" {
		t.Errorf("it is now %q, with the files %v", format, files)
	}
}
