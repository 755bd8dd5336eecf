package browser

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
)

const (
	maxSenders, maxRetries = 4, 2
	// A sender that has finished its part waits so long for the others, before it helps them.
	helpDelay = 100 * time.Millisecond
)

// A pageRun pulls a page and what it uses from other browsers. It is safe for concurrent use.
type pageRun struct {
	*Browser
	page digest.Key
	// ctx is done when all has arrived, or the time is up.
	ctx  context.Context
	stop context.CancelFunc

	mu       sync.Mutex
	except   map[digest.Key]bool
	arrivals map[digest.Key]whole
	lists    map[wire.PeerID][]digest.Key
	// claimed has the keys that a helper has been asked for.
	claimed map[digest.Key]bool
	// waiting has a channel for each key that a request waits for, and listed is closed at the first list.
	waiting    map[digest.Key]chan struct{}
	listed     chan struct{}
	noteListed func()
}

// startRun begins with some senders. If they lack anything, it has the node name others.
func (b *Browser) startRun(page digest.Key, except map[digest.Key]bool, senders []wire.PeerID, limit time.Duration) *pageRun {
	r := &pageRun{
		Browser:  b,
		page:     page,
		except:   except,
		arrivals: map[digest.Key]whole{},
		lists:    map[wire.PeerID][]digest.Key{},
		claimed:  map[digest.Key]bool{},
		waiting:  map[digest.Key]chan struct{}{},
		listed:   make(chan struct{}),
	}
	r.noteListed = sync.OnceFunc(func() { close(r.listed) })
	r.ctx, r.stop = context.WithTimeout(b.tasks.Context(), limit)
	b.tasks.Go(func(context.Context) {
		defer r.stop()
		r.pull(senders, maxRetries)
	})
	return r
}

// take returns an object of the page. It waits for one that a sender has listed, or may yet.
func (r *pageRun) take(ctx context.Context, key digest.Key) (whole, bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()
	if !r.except[key] && await(ctx, r.listed) {
		await(ctx, r.expect(key))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	w, arrived := r.arrivals[key]
	return w, arrived
}

// expect returns a channel that is closed when a key has arrived, or at once if nobody has listed it.
func (r *pageRun) expect(key digest.Key) <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.has(key) || !r.isListed(key) {
		return r.listed
	}
	if r.waiting[key] == nil {
		r.waiting[key] = make(chan struct{})
	}
	return r.waiting[key]
}

// has reports whether a key need not be sent. The lock is held, as for isListed.
func (r *pageRun) has(key digest.Key) bool { return r.except[key] || r.arrivals[key].fmd != nil }

func (r *pageRun) isListed(key digest.Key) bool {
	for _, list := range r.lists {
		if slices.Contains(list, key) {
			return true
		}
	}
	return false
}

// pull adds other senders if the first fail or are slow.
func (r *pageRun) pull(senders []wire.PeerID, retries int) {
	senders = senders[:min(len(senders), maxSenders)]
	var working sync.WaitGroup
	for part, id := range senders {
		working.Go(func() { r.work(id, part, len(senders)) })
	}
	finished := make(chan struct{})
	go func() {
		working.Wait()
		close(finished)
	}()
	defer func() { <-finished }()

	within(r.ctx, r.site.Wait*2/3, finished)
	if r.ctx.Err() != nil || retries == 0 {
		return
	}
	if others := r.node.greet(r.ctx, wire.Hello{Seeks: r.page, Pulls: true}); len(others) > 0 {
		r.pull(others, retries-1)
	}
}

// work has a browser send its part, and then help with the rest.
func (r *pageRun) work(id wire.PeerID, part, parts int) {
	p, reached := r.neighbours.reach(r.ctx, id, r.site.Wait/3)
	if !reached {
		r.neighbours.complain(id)
		return
	}
	err := r.ask(id, p, &wire.RequestPage{Part: part, Parts: parts}, nil)
	if err == nil {
		task.Sleep(r.ctx, helpDelay)
	}
	tried := map[digest.Key]bool{}
	for err == nil && r.ctx.Err() == nil {
		skipped, ok := r.claim(id, tried)
		if !ok {
			return
		}
		err = r.ask(id, p, &wire.RequestPage{}, skipped)
	}
	if err == nil || errors.Is(err, context.Canceled) {
		return
	}
	r.neighbours.complain(id)
	r.neighbours.blame(id, err)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.lists, id)
}

// claim chooses what a helper is to send next, and returns the rest of its list. That is the later half
// of what is lacking, as the first sender is at work on the earlier half.
func (r *pageRun) claim(id wire.PeerID, tried map[digest.Key]bool) (skipped []digest.Key, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	wanted := slices.DeleteFunc(slices.Clone(r.lists[id]), func(key digest.Key) bool { return tried[key] || r.has(key) })
	if free := slices.DeleteFunc(slices.Clone(wanted), func(key digest.Key) bool { return r.claimed[key] }); len(free) > 0 {
		wanted = free
	}
	wanted = wanted[len(wanted)/2:]
	for _, key := range wanted {
		r.claimed[key], tried[key] = true, true
	}
	return slices.DeleteFunc(slices.Clone(r.lists[id]), func(key digest.Key) bool { return slices.Contains(wanted, key) }), len(wanted) > 0
}

func (r *pageRun) ask(id wire.PeerID, p *peer, m *wire.RequestPage, skipped []digest.Key) error {
	m.Page, m.Deflate = r.page, true
	r.mu.Lock()
	for key := range r.except {
		skipped = append(skipped, key)
	}
	for key := range r.arrivals {
		skipped = append(skipped, key)
	}
	r.mu.Unlock()
	for _, key := range skipped {
		m.Except = append(m.Except, key[:exceptLength]...)
	}

	var incoming reception
	return p.ask(r.ctx, m, r.site.Wait/4, func(reply wire.Message) error {
		switch reply := reply.(type) {
		case *wire.Ack:
			return wire.ErrDone
		case *wire.Page:
			r.change(func() { r.lists[id] = reply.Keys })
			r.noteListed()
			return nil
		}
		done, err := incoming.take(r.Browser, reply, true)
		if done {
			r.change(func() { r.arrive(incoming.whole) })
		}
		return err
	})
}

func (r *pageRun) arrive(w whole) {
	key := w.fmd.Key
	if _, arrived := r.arrivals[key]; arrived {
		return
	}
	r.arrivals[key] = w
	if r.waiting[key] != nil {
		close(r.waiting[key])
	}
}

// change calls f with the lock held, and ends the run if nothing is lacking then.
func (r *pageRun) change(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
	isLacking := func(key digest.Key) bool { return !r.has(key) }
	for _, list := range r.lists {
		if slices.ContainsFunc(list, isLacking) {
			return
		}
	}
	r.stop()
}
