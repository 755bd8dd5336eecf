package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/disk/datadir"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

// capacity has room for three objects of two chunks, and their records.
const capacity = 3 * (2*chunk.Size + 4096)

// contract runs a test on every kind of store.
func contract(t *testing.T, test func(*testing.T, store.Blobs, *store.Store)) {
	t.Run("memory", func(t *testing.T) {
		blobs := new(store.Memory)
		test(t, blobs, open(t, blobs, capacity))
	})
	t.Run("disk", func(t *testing.T) {
		dir, err := datadir.Open(t.TempDir())
		swarmtest.Must(t, err)
		defer dir.Close()
		test(t, dir.Blobs(), open(t, dir.Blobs(), capacity))
	})
}

func open(t *testing.T, blobs store.Blobs, capacity int64) *store.Store {
	s, err := store.Open(blobs, capacity)
	swarmtest.Must(t, err)
	return s
}

// object returns a record whose i-th chunk is filled with the i-th letter.
func object(key byte, letters string) store.Record {
	var body []byte
	for _, letter := range []byte(letters) {
		body = append(body, content(letter)...)
	}
	return store.Record{
		FMD: &fmd.FMD{
			Key: digest.Key{key}, Status: 200, Header: map[string][]string{}, Body: chunk.Describe(body),
			Made: time.UnixMilli(int64(key)), Expires: time.UnixMilli(1000),
		},
		Own: true, Header: map[string][]string{"x-a": {"1", "2"}}, Serves: 7,
	}
}

func content(letter byte) []byte { return bytes.Repeat([]byte{letter}, chunk.Size) }
func id(letter byte) chunk.ID    { return chunk.Sum(content(letter)) }

func put(s *store.Store, key byte, letters string) error {
	hold := s.Hold()
	defer hold.Release()
	for _, letter := range []byte(letters) {
		if err := hold.Add(id(letter), content(letter)); err != nil {
			return err
		}
	}
	return s.Update(digest.Key{key}, func(r *store.Record) bool { *r = object(key, letters); return true })
}

// expect checks which chunks can be read, and that the store accounts for every blob.
func expect(t *testing.T, blobs store.Blobs, s *store.Store, letters string) {
	t.Helper()
	var got []byte
	for letter := byte('a'); letter <= 'z'; letter++ {
		if data, err := s.Chunk(id(letter)); err == nil && bytes.Equal(data, content(letter)) {
			got = append(got, letter)
		}
	}
	if string(got) != letters {
		t.Errorf("the store has %q, want %q", got, letters)
	}
	swarmtest.Must(t, balanced(blobs, s))
}

func balanced(blobs store.Blobs, s *store.Store) error {
	sizes, err := blobs.List()
	var total int64
	for _, size := range sizes {
		total += (size + 4095) / 4096 * 4096
	}
	if _, used := s.Usage(); err != nil || used != total || used > capacity {
		return errors.Join(err, fmt.Errorf("the store counts %d bytes and the blobs take %d", used, total))
	}
	return nil
}

func TestRecordsAndChunksSurviveReopening(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		swarmtest.Must(t, put(s, 1, "ab"))
		swarmtest.Must(t, s.Hold().Add(id('z'), content('z'))) // A download that a crash cuts short.
		s = open(t, blobs, capacity)
		if got, ok := s.Get(digest.Key{1}); !ok || !reflect.DeepEqual(got, object(1, "ab")) {
			t.Errorf("the record came back as %+v", got)
		}
		expect(t, blobs, s, "ab")
	})
}

func TestTheLeastRecentlyUsedIsEvicted(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		swarmtest.Must(t, errors.Join(put(s, 1, "ab"), put(s, 2, "cd"), put(s, 3, "ef")))
		s.Get(digest.Key{1})
		swarmtest.Must(t, put(s, 4, "gh"))
		expect(t, blobs, s, "abefgh")
		expect(t, blobs, open(t, blobs, capacity/3), "gh")
	})
}

func TestAChunkStaysWhileAnythingNamesIt(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		swarmtest.Must(t, errors.Join(put(s, 1, "aab"), put(s, 2, "bc"), put(s, 1, "ad")))
		expect(t, blobs, s, "abcd")
		hold := s.Hold(id('c'))
		s.Delete(digest.Key{2})
		expect(t, blobs, s, "acd")
		hold.Release()
		hold.Release()
		if hold.Add(id('e'), content('e')) == nil {
			t.Error("a released hold took a chunk")
		}
		expect(t, blobs, s, "ad")
	})
}

func TestTheCapHoldsAgainstHolds(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		if err := put(s, 1, "abcdefg"); !errors.Is(err, store.ErrFull) {
			t.Errorf("got %v", err)
		}
		expect(t, blobs, s, "")
	})
}

func TestDamageIsNeverReturned(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		swarmtest.Must(t, errors.Join(put(s, 1, "ab"), put(s, 2, "cd")))
		a, key := id('a'), digest.Key{2}
		for _, name := range []string{fmt.Sprintf("c%x", a[:]), fmt.Sprintf("r%x", key[:])} {
			data, err := blobs.Get(name)
			swarmtest.Must(t, err)
			data = bytes.Clone(data)
			data[len(data)/2]++
			swarmtest.Must(t, blobs.Put(name, data))
		}
		s = open(t, blobs, capacity)
		expect(t, blobs, s, "b")
		if _, ok := s.Get(key); ok || s.Has(a) {
			t.Error("something damaged is still listed")
		}
		swarmtest.Must(t, put(s, 1, "ab"))
		expect(t, blobs, s, "ab")
	})
}

func TestAccountsBalanceUnderConcurrentUse(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		swarmtest.Property(t, func(t *rapid.T) {
			var wg sync.WaitGroup
			for range 4 {
				key, letters := rapid.ByteMax(4).Draw(t, "key"), rapid.StringMatching("[a-h]{0,3}").Draw(t, "letters")
				wg.Go(func() {
					if letters == "" {
						s.Delete(digest.Key{key})
					} else if err := put(s, key, letters); err != nil && !errors.Is(err, store.ErrFull) {
						t.Error(err)
					}
				})
			}
			wg.Wait()
			if err := balanced(blobs, s); err != nil {
				t.Fatal(err)
			}
		})
	})
}

func TestANoteIsNotCountedAsACopy(t *testing.T) {
	contract(t, func(t *testing.T, blobs store.Blobs, s *store.Store) {
		for _, step := range []struct {
			key    byte
			note   bool
			copies int
		}{{1, true, 0}, {2, false, 1}, {1, false, 2}, {2, true, 1}} {
			rec := object(step.key, "")
			rec.Note = step.note
			swarmtest.Must(t, s.Update(rec.FMD.Key, func(old *store.Record) bool { *old = rec; return true }))
			for _, s := range []*store.Store{s, open(t, blobs, capacity)} {
				if copies, _ := s.Usage(); copies != step.copies {
					t.Errorf("after %+v there are %d", step, copies)
				}
			}
		}
	})
}

type keeper struct {
	lfu     bool
	spare   byte
	changed *[]byte
}

func (k keeper) LFU() bool                     { return k.lfu }
func (k keeper) Redundant(key digest.Key) bool { return key[0] == k.spare }
func (k keeper) Changed(key digest.Key)        { *k.changed = append(*k.changed, key[0]) }

func TestAKeeperChoosesWhatGoes(t *testing.T) {
	for want, k := range map[byte]keeper{1: {}, 2: {lfu: true}, 3: {lfu: true, spare: 3}} {
		s := open(t, new(store.Memory), capacity)
		k.changed = new([]byte)
		s.SetKeeper(k)
		for i, letters := range []string{"ab", "cd", "ef", "gh"} {
			if full := s.Full(2 * chunk.Size); full != (i == 3) {
				t.Errorf("with %d objects, full is %t", i, full)
			}
			swarmtest.Must(t, put(s, byte(i+1), letters))
			for range []int{3, 1, 2, 0}[i] {
				s.Used(digest.Key{byte(i + 1)})
			}
		}
		if !bytes.Equal(*k.changed, []byte{1, 2, 3, want, 4}) {
			t.Errorf("with LFU %t and %d spare, the changes were %v", k.lfu, k.spare, *k.changed)
		}
	}
}

func TestReplicasOnTheirWayCountTowardTheQuarter(t *testing.T) {
	s, _ := store.Open(new(store.Memory), 4<<20)
	done, ok := s.ExpectReplica(digest.Key{1}, 600<<10)
	if _, second := s.ExpectReplica(digest.Key{2}, 600<<10); !ok || second {
		t.Fatalf("the first fits: %t; the second: %t", ok, second)
	}
	f := &fmd.FMD{Key: digest.Key{1}, Status: 200, Body: chunk.List{Length: 600 << 10, IDs: make([]chunk.ID, 15)}}
	if err := s.Update(f.Key, func(r *store.Record) bool { r.FMD = f; return true }); err != nil {
		t.Fatal(err)
	}
	s.MarkReplica(f.Key, true)
	done()
	if _, second := s.ExpectReplica(digest.Key{2}, 600<<10); second {
		t.Error("a second fits beside the first")
	}
	if _, again := s.ExpectReplica(f.Key, 600<<10); !again {
		t.Error("the first cannot be replaced")
	}
}
