package chunk

import (
	"crypto/sha256"
	"hash"
	"slices"
)

// A List describes a whole body.
type List struct {
	Length int64
	Digest [sha256.Size]byte // SHA-256 of the body
	IDs    []ID              // its chunks, in order
}

// Len returns the length of the i-th chunk.
func (l List) Len(i int) int { return int(min(Size, l.Length-int64(i)*Size)) }

// Verify returns [ErrCorrupt] unless data is the i-th chunk. It checks the
// length too, as a list may come from a peer who made its parts disagree.
func (l List) Verify(i int, data []byte) error {
	if len(data) != l.Len(i) {
		return ErrCorrupt
	}
	return l.IDs[i].Verify(data)
}

// Equal reports whether two lists describe the same body.
func (l List) Equal(other List) bool {
	return l.Length == other.Length && l.Digest == other.Digest && slices.Equal(l.IDs, other.IDs)
}

// A Splitter cuts what is written to it into chunks, and holds at most one in
// memory. It is not safe for concurrent use.
type Splitter struct {
	emit func(ID, []byte) error
	tail []byte
	body hash.Hash
	list List
}

// NewSplitter returns a Splitter that calls emit, unless it is nil, with each
// chunk in order. The Splitter never touches emitted bytes again. After emit
// fails the Splitter must not be used.
func NewSplitter(emit func(id ID, data []byte) error) *Splitter {
	return &Splitter{emit: emit, body: sha256.New()}
}

// Write implements [io.Writer]. Its only errors are those of emit.
func (s *Splitter) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		n := min(Size-len(s.tail), len(p)-written)
		s.tail = append(s.tail, p[written:written+n]...)
		written += n
		if len(s.tail) == Size {
			if err := s.cut(); err != nil {
				return written, err
			}
		}
	}
	return written, nil
}

// Finish emits the last chunk and describes the body.
func (s *Splitter) Finish() (List, error) {
	if len(s.tail) > 0 {
		if err := s.cut(); err != nil {
			return List{}, err
		}
	}
	s.body.Sum(s.list.Digest[:0])
	return s.list, nil
}

func (s *Splitter) cut() error {
	data, id := s.tail, Sum(s.tail)
	s.tail = nil
	s.body.Write(data)
	s.list.Length += int64(len(data))
	s.list.IDs = append(s.list.IDs, id)
	if s.emit == nil {
		return nil
	}
	return s.emit(id, data)
}

// Describe returns the list of a body that is already in memory.
func Describe(body []byte) List {
	list := List{Length: int64(len(body)), Digest: sha256.Sum256(body)}
	for i := range Count(list.Length) {
		list.IDs = append(list.IDs, Sum(body[i*Size:][:list.Len(i)]))
	}
	return list
}
