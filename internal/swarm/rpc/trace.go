package rpc

import (
	"context"
	"slices"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/contact"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

var (
	actionNames = []string{"take", "await", "release", "pass"}
	rulingNames = []string{"passed", "granted", "taken", "listed"}
)

// askTraced logs an exchange as a step of "get --explain".
func (c Client) askTraced(ctx context.Context, to wire.Contact, m wire.Message, receive wire.Receiver) error {
	step, attrs := c.describeRequest(m)
	if step == "" {
		return c.ask(ctx, to, m, receive)
	}
	start := time.Now()
	var last wire.Message
	err := c.ask(ctx, to, m, func(reply wire.Message) error {
		last = reply
		return receive(reply)
	})

	attrs = slices.Concat([]any{"node", shortName(to)}, attrs, c.describeReply(m, last))
	if err != nil {
		attrs = append(attrs, "error", err)
	}
	trace.Step(c.cfg.Log, step, start, attrs...)
	return err
}

// describeRequest names no step for a request that is not part of a read.
func (c Client) describeRequest(m wire.Message) (step string, attrs []any) {
	switch m := m.(type) {
	case *wire.RequestFMD:
		return "walk", nil
	case *wire.Lease:
		return "lease", []any{"action", actionNames[m.Action&3]}
	case *wire.RequestChunk:
		return "chunks", []any{"first", m.First, "count", len(m.IDs)}
	case *wire.Witness:
		return "witness", nil
	case *wire.HandoverFMD:
		return "publish", []any{"fmd", trace.FMD{FMD: m.Listing.FMD, Site: c.cfg.Site()}}
	}
	return "", nil
}

func (c Client) describeReply(request, reply wire.Message) (attrs []any) {
	switch reply := reply.(type) {
	case *wire.ReplyFMD:
		return c.describeListing(reply.Listing)
	case *wire.ReplyLease:
		if lease, ok := request.(*wire.Lease); ok && lease.Action <= wire.Await {
			attrs = append(attrs, "ruling", rulingNames[reply.Ruling&3])
		}
		if reply.Listing.FMD != nil {
			attrs = append(attrs, c.describeListing(reply.Listing)...)
		}
	}
	return attrs
}

func (c Client) describeListing(l wire.Listing) []any {
	attrs := []any{"fmd", trace.FMD{FMD: l.FMD, Site: c.cfg.Site()}}
	var holders []string
	for _, holder := range l.Holders {
		holders = append(holders, shortName(holder))
	}
	if len(holders) > 0 {
		attrs = append(attrs, "holders", holders)
	}
	return attrs
}

// shortName returns the end of a peer's ID, as every ID starts alike.
func shortName(c wire.Contact) string {
	id := contact.NodeID(c).String()
	name := "…" + id[max(len(id)-6, 0):]
	if c.Browser {
		return "browser@" + name
	}
	return name
}
