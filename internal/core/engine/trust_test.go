package engine_test

import (
	"bytes"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestWithNoSignatureNothingIsShared(t *testing.T) {
	inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
		q, _ := policy.Match(w.site, newRequest())
		for _, p := range w.holders(3) {
			if p.Offer(q.Key) != nil {
				t.Error("an unsigned copy is offered")
			}
		}
		w.expectFetches(3)
	})
}

func TestAReaderChecksWhatTheDirectorySays(t *testing.T) {
	foreign, _ := swarmtest.Key()
	for name, spoil := range map[string]func(*world, *wire.Listing){
		"no signature":   func(_ *world, l *wire.Listing) { l.FMD.Signer, l.FMD.Signature = nil, nil },
		"foreign signer": func(_ *world, l *wire.Listing) { _ = l.FMD.Sign(foreign) },
		"changed status": func(_ *world, l *wire.Listing) { l.FMD.Status = 404 },
		"changed body":   func(_ *world, l *wire.Listing) { l.Body = swarmtest.Random(len(l.Body)) },
		"another key's":  func(w *world, l *wire.Listing) { l.FMD.Key[0]++; _ = l.FMD.Sign(w.key) },
		"expired": func(w *world, l *wire.Listing) {
			l.FMD.Made, l.FMD.Expires = time.Now().Add(-time.Hour), time.Now()
			_ = l.FMD.Sign(w.key)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, signed, 1000, func(t *testing.T, w *world) {
				w.addWitness()
				w.holders(1)
				w.forge = func(l wire.Listing) wire.Listing { spoil(w, &l); return l }
				w.expect(w.peer().get(), policy.FromOrigin, policy.Untrusted)
			})
		})
	}
}

func TestOnlyWhatTheWitnessSawIsShared(t *testing.T) {
	inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
		w.addWitness()
		// This peer's own way to the origin gives it something else.
		other := &world{body: swarmtest.Random(100 << 10), header: w.header}
		liar := w.peer(func(cfg *engine.Config) { cfg.Origin = other })
		liar.do(newRequest())
		synctest.Wait()
		w.expect(w.peer().get(), policy.FromNode, "")
	})
}

func TestAWitnessFetchesOnlyWhatItsRoutesName(t *testing.T) {
	inWorld(t, signed, 10, func(t *testing.T, w *world) {
		w.addWitness()
		for _, f := range []policy.Fetch{
			{Method: "GET", URL: "https://b.example/a"},
			{Method: "GET", URL: "https://a.example/x/../a"},
			{Method: "POST", URL: testURL},
			{Method: "GET", URL: testURL, Header: policy.Header{"authorization": {"x"}}},
			{Method: "GET", URL: testURL, Header: policy.Header{"host": {"b.example"}}},
		} {
			if _, err := w.witness.Witness(t.Context(), &wire.Witness{Fetch: f}, admitAll); err == nil {
				t.Errorf("witnessed %+v", f)
			}
		}
		w.expectFetches(0)

		asked := policy.Fetch{Method: "GET", URL: testURL,
			Header: policy.Header{"x-forwarded-host": {"b.example"}, "cookie": {"a=1"}}}
		for range 2 {
			_, err := w.witness.Witness(t.Context(), &wire.Witness{Fetch: asked}, admitAll)
			swarmtest.Must(t, err)
		}
		w.expectFetches(1)
		if sent := w.fetches[0].Header; len(sent) != 1 || !sent.Has(policy.KeyHeader) {
			t.Errorf("the witness sent %v", sent)
		}
	})
}

func TestACopyIsDroppedWithItsSignersKey(t *testing.T) {
	inWorld(t, signed, 100<<10, func(t *testing.T, w *world) {
		w.addWitness()
		reader := w.holders(2)[1]
		rotated := *w.site
		rotated.Keys = nil
		restarted := w.peer(func(cfg *engine.Config) { cfg.Site, cfg.Store = &rotated, reader.store })
		w.expect(restarted.get(), policy.FromOrigin, policy.Untrusted)
	})
}

func pinned(body []byte) *policy.Request {
	sum := sha512.Sum384(body)
	req := newRequest()
	req.Pin, _ = policy.ParsePin("sha384-" + base64.StdEncoding.EncodeToString(sum[:]))
	return req
}

func TestAPinnedBodyNeedsNoSignature(t *testing.T) {
	inWorld(t, signed, 20*chunk.Size, func(t *testing.T, w *world) {
		w.header.Set("content-type", "text/javascript")
		w.header.Set("link", "<https://b.example/x.js>; rel=preload")
		w.check(w.peer().do(pinned(w.body)))
		synctest.Wait()
		reader := w.peer()
		for _, source := range []policy.Source{policy.FromNode, policy.FromLocal} {
			r := reader.do(pinned(w.body))
			w.check(r)
			w.expect(r, source, "")
			if h := r.Response.Header; h.Has("link") || h.Get("content-type") != "text/javascript" {
				t.Errorf("a stranger's header is %v", h)
			}
		}
		// The same copy proves nothing to a request without the pin.
		w.expect(reader.get(), policy.FromOrigin, policy.NotFound)
	})
}

func TestAPinnedReaderReleasesNothingOfAnotherBody(t *testing.T) {
	for _, route := range []string{signed, members} {
		inWorld(t, route, 20*chunk.Size, func(t *testing.T, w *world) {
			w.peer().do(pinned(w.body))
			synctest.Wait()
			w.body = append(bytes.Clone(w.body[1:]), w.body[0])
			r := w.peer().do(pinned(w.body))
			w.check(r)
			w.expect(r, policy.FromOrigin, policy.PinMismatch)
		})
	}
}

func TestAnOriginThatBreaksThePinIsAnError(t *testing.T) {
	inWorld(t, members, 100<<10, func(t *testing.T, w *world) {
		if r := w.peer().do(pinned([]byte("other"))); !errors.Is(r.err, policy.ErrIntegrity) || len(r.body) == len(w.body) {
			t.Errorf("read %d bytes, %v", len(r.body), r.err)
		}
	})
}

func TestKeepChecksAHandover(t *testing.T) {
	foreign, _ := swarmtest.Key()
	inWorld(t, signed, 2*chunk.Size, func(t *testing.T, w *world) {
		p := w.peer()
		handover := func(body []byte, age time.Duration) *wire.HandoverChunk {
			f := &fmd.FMD{Status: 200, Body: chunk.Describe(body), Made: time.Now().Add(-age),
				Expires: time.Now().Add(time.Minute - age)}
			swarmtest.Must(t, f.Sign(w.key))
			return &wire.HandoverChunk{FMD: f, Data: body[:chunk.Size]}
		}
		for name, spoil := range map[string]func(*wire.HandoverChunk){
			"no FMD":         func(m *wire.HandoverChunk) { m.FMD = nil },
			"unsigned":       func(m *wire.HandoverChunk) { m.FMD.Signer = nil },
			"foreign signer": func(m *wire.HandoverChunk) { _ = m.FMD.Sign(foreign) },
			"wrong chunk":    func(m *wire.HandoverChunk) { m.Index = 1 },
			"no such chunk":  func(m *wire.HandoverChunk) { m.Index = 2 },
			"expired":        func(m *wire.HandoverChunk) { *m = *handover(w.body, time.Minute) },
			"too long":       func(m *wire.HandoverChunk) { *m = *handover(make([]byte, wire.MaxHandover+1), 0) },
		} {
			m := handover(w.body, 0)
			spoil(m)
			if p.Keep(m) == nil {
				t.Errorf("%s: kept", name)
			}
		}
		if records, _ := p.store.Usage(); records != 0 {
			t.Errorf("%d records were stored", records)
		}
		swarmtest.Must(t, p.Keep(handover(w.body, 0)))
		if p.Keep(handover(swarmtest.Random(chunk.Size), time.Second)) == nil {
			t.Error("an older FMD replaced a newer")
		}
	})
}
