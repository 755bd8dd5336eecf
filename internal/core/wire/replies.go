package wire

import (
	"errors"

	"github.com/crowdcache/crowdcache/fmd"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// A Receiver is given a request's replies, other than a [Refusal], until it
// returns an error.
type Receiver func(Message) error

var (
	// ErrDone is how a Receiver says that it has had the last reply.
	ErrDone = errors.New("wire: done")
	// ErrUnexpected reports a reply of the wrong type.
	ErrUnexpected = errors.New("wire: the reply is of the wrong type")
)

// Each receives n replies of one type.
func Each[Reply Message](n int, each func(Reply) error) Receiver {
	return func(m Message) error {
		reply, ok := m.(Reply)
		if !ok {
			return ErrUnexpected
		}
		if err := each(reply); err != nil {
			return err
		}
		n--
		if n <= 0 {
			return ErrDone
		}
		return nil
	}
}

// Into receives a single reply.
func Into[Reply Message](reply *Reply) Receiver {
	return Each(1, func(m Reply) error {
		*reply = m
		return nil
	})
}

// Witnessed receives the replies to [Witness], and calls alive for each heartbeat.
func Witnessed(f **fmd.FMD, alive func()) Receiver {
	last := Each(1, func(m *ReplyFMD) error {
		*f = m.Listing.FMD
		return nil
	})
	return func(m Message) error {
		if _, ok := m.(*Ack); ok {
			alive()
			return nil
		}
		return last(m)
	}
}

// RefusalFor returns the last reply to a request that could not be read, or whose
// handling failed.
func RefusalFor(err error) *Refusal {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal
	}
	switch {
	case errors.Is(err, ErrUnknownType):
		return &Refusal{Code: Unsupported}
	case errors.Is(err, ErrTooLong), errors.Is(err, codec.ErrMalformed):
		return &Refusal{Code: Invalid}
	}
	return &Refusal{Code: Failed}
}
