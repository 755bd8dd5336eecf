package engine_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/store"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestOriginThenSwarmThenStore(t *testing.T) {
	for _, size := range []int{0, 1, wire.MaxInline, wire.MaxInline + 1, chunk.Size, 100 << 10, 100*chunk.Size + 1} {
		inWorld(t, members, size, func(t *testing.T, w *world) {
			a, b := w.peer(), w.peer()
			w.expect(a.get(), policy.FromOrigin, policy.NotFound)
			w.expect(b.get(), policy.FromNode, "")
			w.expect(b.get(), policy.FromLocal, "")
			w.expect(a.get(), policy.FromLocal, "")
			w.expectFetches(1)
			if inline := a.served.Load() == 0; inline != (size <= wire.MaxInline) {
				t.Errorf("%d bytes took %d chunk transfers", size, a.served.Load())
			}
		})
	}
}

func TestChunksComeFromSeveralHoldersAtOnce(t *testing.T) {
	inWorld(t, members, 12*chunk.Size, func(t *testing.T, w *world) {
		const perChunk = 100 * time.Millisecond
		holders := w.holders(3)
		for _, h := range holders {
			h.served.Store(0)
			h.tamper = func(_ context.Context, _ int, data []byte) ([]byte, error) {
				time.Sleep(perChunk)
				return data, nil
			}
		}
		if r := w.peer().get(); r.waited != 4*perChunk {
			t.Errorf("three runs of four took %v", r.waited)
		}
		for i, h := range holders {
			if h.served.Load() != 4 {
				t.Errorf("holder %d gave %d chunks", i, h.served.Load())
			}
		}
	})
}

func TestADownloadKeepsPaceWithItsReader(t *testing.T) {
	inWorld(t, members, 400*chunk.Size, func(t *testing.T, w *world) {
		holder := w.holders(1)[0]
		answer, err := w.peer().Do(t.Context(), newRequest())
		swarmtest.Must(t, err)
		defer answer.Response.Body.Close()
		synctest.Wait()
		if n := holder.served.Load(); n == 0 || n > 80 {
			t.Errorf("%d of 400 chunks were fetched before any was read", n)
		}
	})
}

func TestARangeTakesOnlyItsChunks(t *testing.T) {
	inWorld(t, members, 50*chunk.Size, func(t *testing.T, w *world) {
		holder, reader := w.holders(1)[0], w.peer()
		req, from := newRequest(), 20*chunk.Size-5
		req.Header.Set("range", fmt.Sprintf("bytes=%d-%d", from, from+9))
		r := reader.do(req)
		if r.Response.Status != 206 || !bytes.Equal(r.body, w.body[from:from+10]) || holder.served.Load() != 2 {
			t.Errorf("status %d, %d bytes, from %d chunks", r.Response.Status, len(r.body), holder.served.Load())
		}
		w.expect(reader.do(req), policy.FromLocal, "")
		w.expect(reader.get(), policy.FromNode, "") // The part does not pass for the whole.
		if holder.served.Load() != 50 {
			t.Errorf("%d chunks were moved in all", holder.served.Load())
		}
	})
}

func TestOneGoodHolderIsEnough(t *testing.T) {
	inWorld(t, members, 30*chunk.Size, func(t *testing.T, w *world) {
		holders := w.holders(4)
		holders[1].tamper, holders[2].tamper, holders[3].tamper = corrupt, silent, leavesAt(2)
		w.expect(w.peer().get(), policy.FromNode, "")
		w.expectFetches(1)
	})
}

func TestTheSwarmDelaysARequestByWaitAtMost(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*world, *peer)
		want  policy.Reason
	}{
		"hung directory": {func(w *world, _ *peer) { w.hung = true }, policy.Timeout},
		"silent holder":  {func(_ *world, h *peer) { h.tamper = silent }, policy.Timeout},
		"corrupt holder": {func(_ *world, h *peer) { h.tamper = corrupt }, policy.HoldersFailed},
		"holder leaves":  {func(_ *world, h *peer) { h.tamper = leavesAt(2) }, policy.HoldersFailed},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
				c.spoil(w, w.holders(1)[0])
				r := w.peer().get()
				w.expect(r, policy.FromOrigin, c.want)
				if r.waited > w.site.Wait {
					t.Errorf("waited %v", r.waited)
				}
			})
		})
	}
}

func TestTheOriginFinishesWhatHoldersLeave(t *testing.T) {
	const left = 20 * chunk.Size
	for _, ranges := range []bool{true, false} {
		inWorld(t, members, 50*chunk.Size+7, func(t *testing.T, w *world) {
			w.holders(1)[0].tamper = leavesAt(20)
			if ranges {
				w.respond = func(context.Context, policy.Fetch) (*engine.Response, error) {
					resp := w.response(bytes.NewReader(w.body[left:]))
					resp.Status = 206
					resp.Header.Set("content-range", fmt.Sprintf("bytes %d-%d/%d", left, len(w.body)-1, len(w.body)))
					return resp, nil
				}
			}
			reader := w.peer()
			w.expect(reader.get(), policy.FromNode, "")
			w.expect(reader.get(), policy.FromLocal, "")
			w.expectFetches(2)
			if got := w.fetches[1].Header.Get("range"); got != fmt.Sprintf("bytes=%d-", left) {
				t.Errorf("asked for the range %q", got)
			}
		})
	}
}

func TestALaterHolderFinishesWhatTheFirstLeaves(t *testing.T) {
	inWorld(t, members, 200*chunk.Size, func(t *testing.T, w *world) {
		first := w.holders(1)[0]
		answer, err := w.peer().Do(t.Context(), newRequest())
		swarmtest.Must(t, err)
		defer answer.Response.Body.Close()
		w.holders(1)
		first.tamper = leavesAt(0)
		body, err := io.ReadAll(answer.Response.Body)
		w.check(result{body: body, err: err})
		w.expectFetches(1)
	})
}

func TestTwoVersionsAreNeverSpliced(t *testing.T) {
	inWorld(t, members, 50*chunk.Size, func(t *testing.T, w *world) {
		w.holders(1)[0].tamper = leavesAt(20)
		old, reader := w.body, w.peer()
		w.body = swarmtest.Random(len(old))
		if r := reader.do(newRequest()); r.err == nil || !bytes.HasPrefix(old, r.body) {
			t.Errorf("read %d bytes, %v", len(r.body), r.err)
		}
		reader.get() // The next try is not led down the same way.
	})
}

func TestExpiry(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		a, b := w.peer(), w.peer()
		a.get()
		time.Sleep(59 * time.Second)
		if r := b.get(); r.Response.Header.Get("age") != "59" {
			t.Errorf("Age is %q", r.Response.Header.Get("age"))
		}
		time.Sleep(time.Second)
		w.body = swarmtest.Random(100 << 10)
		w.expect(b.get(), policy.FromOrigin, policy.Expired)
		w.expect(a.get(), policy.FromNode, "")
	})
}

func TestServeCounts(t *testing.T) {
	t.Run("without resharing", func(t *testing.T) {
		for _, size := range []int{100, 100 << 10} {
			inWorld(t, members+`, "serves": 3, "reshare": false`, size, func(t *testing.T, w *world) {
				w.holders(12)
				w.expectFetches(3)
			})
		}
	})
	t.Run("with resharing", func(t *testing.T) {
		inWorld(t, members+`, "serves": 2`, 3*chunk.Size, func(t *testing.T, w *world) {
			for i, h := range w.holders(30) {
				if h.served.Load() > 2*3 {
					t.Errorf("holder %d gave %d chunks", i, h.served.Load())
				}
			}
			w.expectFetches(1)
		})
	})
	t.Run("one reader asking again and again", func(t *testing.T) {
		inWorld(t, members+`, "serves": 2`, 3*chunk.Size, func(t *testing.T, w *world) {
			holder := w.holders(1)[0]
			q, _ := policy.Match(w.site, newRequest())
			m, sent := &wire.RequestChunk{Key: q.Key, IDs: chunk.Describe(w.body).IDs[:1]}, 0
			for range 20 {
				_ = holder.Serve("greedy", m, func(*fmd.FMD, int, []byte) error { sent++; return nil })
			}
			if sent != 2*3 {
				t.Errorf("it got %d chunks", sent)
			}
		})
	})
	t.Run("a node that the site runs", func(t *testing.T) {
		inWorld(t, signed+`, "serves": 1, "reshare": false`, 100<<10, func(t *testing.T, w *world) {
			w.addWitness()
			w.holders(10)
			w.expectFetches(2)
		})
	})
}

// flaky is a disk that fills up.
type flaky struct {
	store.Memory
	room int
}

func (f *flaky) Put(name string, data []byte) error {
	if sizes, _ := f.List(); len(sizes) >= f.room {
		return errors.New("no space left on device")
	}
	return f.Memory.Put(name, data)
}

func TestAStoreThatCannotKeepABodyCostsOnlyTheCopy(t *testing.T) {
	for name, option := range map[string]func() func(*engine.Config){
		"small store": func() func(*engine.Config) { return withStore(new(store.Memory), 1<<20) },
		"full disk":   func() func(*engine.Config) { return withStore(&flaky{room: 5}, 64<<20) },
		"dead disk":   func() func(*engine.Config) { return withStore(&flaky{}, 64<<20) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, members, 30*chunk.Size+1, func(t *testing.T, w *world) {
				p := w.peer(option())
				w.expect(p.get(), policy.FromOrigin, policy.NotFound)
				if records, bytes := p.store.Usage(); records != 0 || bytes != 0 {
					t.Errorf("%d records and %d bytes were left behind", records, bytes)
				}
				w.holders(1)
				w.expect(p.get(), policy.FromNode, "")
			})
		})
	}
}

func TestADamagedCopyIsReplaced(t *testing.T) {
	inWorld(t, members, 20*chunk.Size, func(t *testing.T, w *world) {
		w.holders(1)
		blobs := new(store.Memory)
		p := w.peer(withStore(blobs, 64<<20))
		p.get()
		for _, i := range []int{1, 15} { // before the caller is answered, and after
			id := chunk.Describe(w.body).IDs[i]
			swarmtest.Must(t, blobs.Put(fmt.Sprintf("c%x", id[:]), []byte("rot")))
			p.get()
			w.expect(p.get(), policy.FromLocal, "")
		}
		w.expectFetches(1)
	})
}

func TestADownloadOutlastsItsFMD(t *testing.T) {
	inWorld(t, signed, 200*chunk.Size, func(t *testing.T, w *world) {
		w.addWitness()
		w.holders(1)
		answer, err := w.peer().Do(t.Context(), newRequest())
		swarmtest.Must(t, err)
		defer answer.Response.Body.Close()
		var body bytes.Buffer
		for range 2 {
			time.Sleep(40 * time.Second)
			_, err = io.CopyN(&body, answer.Response.Body, 100*chunk.Size)
		}
		w.check(result{body: body.Bytes(), err: err})
		w.expectFetches(2)
	})
}

func TestCallersOfOnePeerShareItsChunks(t *testing.T) {
	inWorld(t, members, 200*chunk.Size, func(t *testing.T, w *world) {
		holder := w.holders(1)[0]
		holder.tamper = func(_ context.Context, _ int, data []byte) ([]byte, error) {
			time.Sleep(time.Millisecond)
			return data, nil
		}
		w.checkAll(w.together(slices.Repeat(w.crowd(1), 10)...), w.site.Wait)
		if holder.served.Load() != 200 {
			t.Errorf("the holder gave %d chunks of 200", holder.served.Load())
		}
	})
}

func TestAPeerWhoseOwnLinkIsFullDoesNotStartAgainAtTheOrigin(t *testing.T) {
	const objects = 10
	inWorld(t, members, 10*chunk.Size, func(t *testing.T, w *world) {
		bodies := map[string][]byte{}
		w.respond = func(_ context.Context, f policy.Fetch) (*engine.Response, error) {
			return w.response(bytes.NewReader(bodies[f.URL])), nil
		}
		holder, reader := w.peer(), w.peer()
		for i := range objects {
			url := fmt.Sprint(testURL, i)
			bodies[url] = swarmtest.Random(len(w.body))
			holder.do(&policy.Request{Method: "GET", URL: url})
		}
		w.expectFetches(objects)

		link := make(chan struct{}, 1)
		holder.tamper = func(_ context.Context, _ int, data []byte) ([]byte, error) {
			link <- struct{}{}
			time.Sleep(w.site.Wait / (5 * objects))
			<-link
			return data, nil
		}
		var wg sync.WaitGroup
		for url, body := range bodies {
			wg.Go(func() {
				r := reader.do(&policy.Request{Method: "GET", URL: url})
				if !bytes.Equal(r.body, body) || r.waited > w.site.Wait {
					t.Errorf("%+v after %v, %v", r.Outcome, r.waited, r.err)
				}
			})
		}
		wg.Wait()
		w.expectFetches(objects)
	})
}

func TestNoChunkIsRecycledWhileItIsInUse(t *testing.T) {
	inWorld(t, members, wire.MaxHandover+chunk.Size, func(t *testing.T, w *world) {
		w.holders(1)
		onDisk := w.peer(withStore(&disk{}, 64<<20))
		inMemory := w.peer()
		for _, p := range []*peer{w.peer(withStore(new(store.Memory), 1<<20)), onDisk, onDisk, inMemory, inMemory} {
			answer, err := p.Do(t.Context(), newRequest())
			swarmtest.Must(t, err)
			body, err := io.ReadAll(scribbler{answer.Response.Body})
			w.check(result{Answer: answer, body: body, err: errors.Join(err, answer.Response.Body.Close())})
		}
		w.expectFetches(1)
		w.expect(inMemory.get(), policy.FromLocal, "")
	})
}

// A scribbler overwrites recycled memory between short reads.
type scribbler struct{ io.Reader }

func (s scribbler) Read(p []byte) (int, error) {
	for range 4 {
		buffer := wire.NewBuffer()
		clear(buffer)
		defer wire.Recycle(buffer)
	}
	return s.Reader.Read(p[:min(len(p), chunk.Size/2)])
}

// A disk is blobs that are copied in and out.
type disk struct{ store.Memory }

func (d *disk) Put(name string, data []byte) error { return d.Memory.Put(name, slices.Clone(data)) }

func (d *disk) Fill(name string, buffer []byte) ([]byte, error) {
	data, err := d.Get(name)
	return buffer[:copy(buffer, data)], err
}
