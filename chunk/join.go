package chunk

import "io"

// Join returns a reader of the bytes [from, to) of a body. It calls get once for
// each chunk that the range touches, in order and only when the chunk is needed.
// The chunks that get returns must have passed [List.Verify].
func Join(from, to int64, get func(i int) ([]byte, error)) io.Reader {
	return &joiner{at: from, end: to, get: get}
}

type joiner struct {
	at, end int64
	get     func(int) ([]byte, error)
	unread  []byte
	err     error
}

func (j *joiner) Read(p []byte) (int, error) {
	if j.at >= j.end {
		return 0, io.EOF
	}
	if len(j.unread) == 0 && j.err == nil {
		j.unread, j.err = j.next()
	}
	if j.err != nil {
		return 0, j.err
	}
	n := copy(p, j.unread)
	j.unread = j.unread[n:]
	j.at += int64(n)
	return n, nil
}

func (j *joiner) next() ([]byte, error) {
	data, err := j.get(int(j.at / Size))
	skip := j.at % Size
	stop := min(Size, skip+j.end-j.at)
	if err == io.EOF { //nolint:errorlint // Only a bare EOF would pass for the body's end.
		return nil, io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, err
	}
	if int64(len(data)) < stop {
		return nil, io.ErrUnexpectedEOF
	}
	return data[skip:stop], nil
}
