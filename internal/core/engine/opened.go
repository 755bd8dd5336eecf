package engine

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// An openFile is a response of the origin's that has the whole of a large file. Slices are cut from it
// in order, until they prove to be had in another way. So a download that would work without this peer
// works with it, even if the origin allows no second request. It is safe for concurrent use.
type openFile struct {
	header policy.Header
	body   io.ReadCloser
	length int64

	mu sync.Mutex
	// Up to read the body has been read, up to claimed it is promised to slices, and from end on it is not wanted.
	read, claimed, end int64
	ranges             rangeVerdict
	changed            chan struct{} // closed when any of these next does
}

// A rangeVerdict is what has come of asking the origin for a range of an open file.
type rangeVerdict int

const (
	rangesUntried rangeVerdict = iota
	rangesWork
	rangesFail
)

func newOpenFile(resp *Response, length int64) *openFile {
	return &openFile{header: resp.Header, body: resp.Body, length: length, end: length, changed: make(chan struct{})}
}

// update changes the state under the lock, and closes the response once no more of it is wanted.
func (o *openFile) update(change func()) {
	o.mu.Lock()
	change()
	spent := o.read >= o.end
	close(o.changed)
	o.changed = make(chan struct{})
	o.mu.Unlock()
	if spent {
		_ = o.body.Close()
	}
}

// await returns when ctx is done, or the state meets a condition.
func (o *openFile) await(ctx context.Context, condition func() bool) {
	for ctx.Err() == nil {
		o.mu.Lock()
		met, changed := condition(), o.changed
		o.mu.Unlock()
		if met {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// close ends the response at once.
func (o *openFile) close() { o.update(func() { o.end = 0 }) }

// giveUp ends the response before the slice at an offset, unless that is being cut from it.
func (o *openFile) giveUp(start int64) {
	o.update(func() {
		if o.claimed <= start {
			o.end = min(o.end, start)
		}
	})
}

// judge notes whether the origin gives ranges of this version. With stop set, the response ends
// after the first slice, or the last that has been promised.
func (o *openFile) judge(verdict rangeVerdict, stop bool) {
	o.update(func() {
		o.ranges = verdict
		if stop {
			o.end = min(o.end, max(o.claimed, policy.SliceSize))
		}
	})
}

// awaitVerdict waits for judge, until a deadline.
func (o *openFile) awaitVerdict(ctx context.Context, deadline time.Time) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	o.await(ctx, func() bool { return o.ranges != rangesUntried })
}

// isOnlyWay reports whether the origin has refused to give the file in ranges.
func (o *openFile) isOnlyWay() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.ranges == rangesFail
}

// has reports whether the slice at an offset is yet to be cut.
func (o *openFile) has(start int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.claimed <= start && start < o.end
}

// cut returns the response that a fetch of the slice at an offset would get, once the slices before
// it have been read. It reports false if the response has ended by then. ctx covers the body too.
func (o *openFile) cut(ctx context.Context, start int64) (*Response, bool) {
	o.await(ctx, func() bool { return o.read >= start || o.end <= start })
	span := policy.Span{From: start, To: min(start+policy.SliceSize, o.length), Length: o.length}
	isNext := false
	o.update(func() {
		isNext = o.read == start && o.claimed == start && start < o.end
		if isNext {
			o.claimed = span.To
		}
	})
	if !isNext {
		return nil, false
	}
	body := &cutSlice{file: o, end: span.To, left: span.To - span.From}
	context.AfterFunc(ctx, func() { _ = body.Close() })
	return &Response{Status: 206, Header: policy.WithSpan(o.header, span), Body: body}, true
}

// A cutSlice reads one slice of an open file. Only Close may be called concurrently.
type cutSlice struct {
	file      *openFile
	end, left int64
}

func (s *cutSlice) Read(p []byte) (int, error) {
	if s.left == 0 {
		return 0, io.EOF
	}
	n, err := s.file.body.Read(p[:min(int64(len(p)), s.left)])
	s.left -= int64(n)
	switch {
	case s.left == 0:
		s.file.update(func() { s.file.read = s.end })
		return n, io.EOF
	case err != nil:
		s.file.close()
	}
	return n, err
}

// Close ends the whole response if the slice has not been read to its end.
func (s *cutSlice) Close() error {
	s.file.update(func() {
		if s.file.read < s.end {
			s.file.end = 0
		}
	})
	return nil
}
