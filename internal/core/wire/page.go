package wire

import (
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/internal/core/codec"
)

// RequestPage asks a neighbour for a page and what it used. The replies are a [Page], then
// for each key that was asked for a [ReplyFMD] with its chunks, then an [Ack]. Only browsers
// exchange it, over data channels.
type RequestPage struct {
	Page digest.Key
	// Except has the first 8 bytes of each key that is not to be sent.
	Except []byte
	// Only the keys whose last byte modulo Parts is Part are sent.
	Part, Parts int
	// Deflate is set if the asker takes compressed chunks.
	Deflate bool
}

func (*RequestPage) messageType() messageType { return typeRequestPage }

func (m *RequestPage) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digest(&m.Page),
		2: codec.Bytes(&m.Except),
		3: codec.Int(&m.Part),
		4: codec.Int(&m.Parts),
		5: codec.Bool(&m.Deflate),
	}
}

// Page is the first reply to [RequestPage].
type Page struct {
	// Keys are those that the page used up to its load event, and that the sender offers:
	// the page's own first, then what blocks rendering.
	Keys []digest.Key
}

func (*Page) messageType() messageType { return typePage }

func (m *Page) Fields() []codec.Field {
	return []codec.Field{
		1: codec.Digests(&m.Keys),
	}
}
