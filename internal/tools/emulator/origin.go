package emulator

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/crowdcache/crowdcache"
	"github.com/crowdcache/crowdcache/internal/core/task"
)

// An origin is the built-in server, which counts for itself, or the user's, which
// is counted on the way there. It is the round tripper of every peer.
type origin struct {
	cfg       Config
	transport *http.Transport
	server    *http.Server // nil for the user's
	listener  net.Listener
	served    chan error

	bodies [][]byte // of the built-in one
	sent   sync.Map // the digests of the user's bodies

	// In the purge scenario the object gets a new body, once changed is set.
	changed atomic.Bool
	newBody []byte

	requests, bytes atomic.Int64
}

const oldETag, newETag = `"old"`, `"new"`

func newOrigin(ctx context.Context, cfg Config, p plan) (o *origin, err error) {
	o = &origin{cfg: cfg, transport: &http.Transport{MaxIdleConnsPerHost: 256, ForceAttemptHTTP2: true, ResponseHeaderTimeout: time.Minute}}
	if cfg.URL != "" {
		o.transport.Proxy = http.ProxyFromEnvironment
		return o, nil
	}
	noise := rand.NewChaCha8([32]byte{})
	for _, object := range p.objects {
		body := make([]byte, object.size)
		_, _ = noise.Read(body) // It does not fail.
		o.bodies = append(o.bodies, body)
	}
	if cfg.Scenario == "purge" {
		for _, b := range o.bodies[0] {
			o.newBody = append(o.newBody, ^b)
		}
	}
	if cfg.OriginInMemory {
		pipes := newPipeListener()
		o.listener = pipes
		o.transport.DialContext = pipes.dial
		return o, nil
	}
	o.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	return o, err
}

func (o *origin) url(object int) string {
	if o.cfg.URL != "" {
		return o.cfg.URL
	}
	return fmt.Sprintf("http://%s/%d", o.listener.Addr(), object)
}

// serve starts the built-in origin.
func (o *origin) serve(p plan, siteFile []byte, key ed25519.PrivateKey) error {
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i, err := strconv.Atoi(r.URL.Path[1:])
		if err != nil || i < 0 || i >= len(o.bodies) {
			http.NotFound(w, r)
			return
		}
		o.requests.Add(1)
		task.Sleep(r.Context(), o.cfg.OriginDelay)
		w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", p.objects[i].lifetime.Seconds()))
		w.Header().Set("Content-Type", "application/octet-stream")
		body := o.bodies[i]
		if o.changed.Load() {
			body = o.newBody
			w.Header().Set("ETag", newETag)
		} else if o.newBody != nil {
			w.Header().Set("ETag", oldETag)
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		n, _ := w.Write(body)
		o.bytes.Add(int64(n))
	})
	if o.cfg.Sign {
		site, err := crowdcache.ParseSite(siteFile)
		if err == nil {
			handler, err = crowdcache.Sign(site, key, handler)
		}
		if err != nil {
			return err
		}
	}
	o.server, o.served = &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}, make(chan error, 1)
	go func() { o.served <- o.server.Serve(o.listener) }()
	return nil
}

func (o *origin) close() {
	o.transport.CloseIdleConnections()
	if o.server != nil {
		_ = o.server.Close()
		<-o.served //nolint:errcheck // It is http.ErrServerClosed.
	} else if o.listener != nil {
		_ = o.listener.Close()
	}
}

// RoundTrip charges the origin one round trip, as over a warm connection.
func (o *origin) RoundTrip(r *http.Request) (*http.Response, error) {
	task.Sleep(r.Context(), o.cfg.originRTT())
	resp, err := o.transport.RoundTrip(r)
	if err != nil || o.cfg.URL == "" {
		return resp, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, storeSize/2+1))
	if err == nil && len(body) > storeSize/2 {
		err = errors.New("the body is over 32 MiB")
	}
	if err != nil {
		return nil, err
	}
	o.requests.Add(1)
	o.bytes.Add(int64(len(body)))
	o.sent.Store(sha256.Sum256(body), true)
	whole := *resp
	whole.Body = io.NopCloser(bytes.NewReader(body))
	return &whole, nil
}

// check reads a body, and reports whether it is one that the origin sent for the
// object under that ETag.
func (o *origin) check(object int, etag string, body io.Reader) (size int64, right bool, err error) {
	if o.cfg.URL != "" {
		hash := sha256.New()
		size, err = io.Copy(hash, body)
		_, right = o.sent.Load([sha256.Size]byte(hash.Sum(nil)))
		return size, right, err
	}
	want := &comparer{rest: o.bodies[object]}
	if etag == newETag {
		want.rest = o.newBody
	}
	size, err = io.CopyBuffer(want, body, make([]byte, 4<<10))
	return size, !want.differs && len(want.rest) == 0, err
}

type comparer struct {
	rest    []byte
	differs bool
}

func (c *comparer) Write(p []byte) (int, error) {
	var same bool
	c.rest, same = bytes.CutPrefix(c.rest, p)
	c.differs = c.differs || !same
	return len(p), nil
}
