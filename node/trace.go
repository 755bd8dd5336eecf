package node

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/engine"
	"github.com/crowdcache/crowdcache/internal/core/policy"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/trace"
)

// traced returns a receiver that notes the last reply to a request, and the function
// that logs the exchange as a step.
func (n *Node) traced(to wire.Contact, request wire.Message, receive wire.Receiver) (wire.Receiver, func(error)) {
	var last wire.Message
	start := time.Now()
	return func(m wire.Message) error { last = m; return receive(m) }, func(err error) {
		attrs := []any{"node", name(to)}
		var step string
		switch m := request.(type) {
		case *wire.RequestFMD:
			step = "walk"
		case *wire.Lease:
			step, attrs = "lease", append(attrs, "action", []string{"take", "await", "release", "pass"}[m.Action&3])
		case *wire.RequestChunk:
			step, attrs = "chunks", append(attrs, "first", m.First, "count", len(m.IDs))
		case *wire.Witness:
			step = "witness"
		case *wire.HandoverFMD:
			step, attrs = "publish", append(attrs, "fmd", trace.FMD{FMD: m.Listing.FMD, Site: n.site()})
		default:
			return
		}
		switch m := last.(type) {
		case *wire.ReplyFMD:
			attrs = append(attrs, n.describe(m.Listing)...)
		case *wire.ReplyLease:
			if lease, _ := request.(*wire.Lease); lease != nil && lease.Action <= wire.Await {
				attrs = append(attrs, "ruling", []string{"passed", "granted", "taken", "listed"}[m.Ruling&3])
			}
			if m.Listing.FMD != nil {
				attrs = append(attrs, n.describe(m.Listing)...)
			}
		}
		if err != nil {
			attrs = append(attrs, "error", err)
		}
		trace.Step(n.cfg.Log, step, start, attrs...)
	}
}

func (n *Node) describe(l wire.Listing) []any {
	attrs := []any{"fmd", trace.FMD{FMD: l.FMD, Site: n.site()}}
	var holders []string
	for _, c := range l.Holders {
		holders = append(holders, name(c))
	}
	if holders != nil {
		attrs = append(attrs, "holders", holders)
	}
	return attrs
}

// name returns the end of a peer's ID, as every ID starts alike.
func name(c wire.Contact) string {
	id := peerID(c).String()
	if id = "…" + id[max(len(id)-6, 0):]; c.Browser {
		return "browser@" + id
	}
	return id
}

// tracedOrigin logs each fetch as a step.
type tracedOrigin struct{ *Node }

func (o tracedOrigin) Fetch(ctx context.Context, f policy.Fetch) (*engine.Response, error) {
	start := time.Now()
	resp, err := o.cfg.Origin.Fetch(ctx, f)
	if err != nil {
		trace.Step(o.cfg.Log, "origin", start, "error", err)
		return nil, err
	}
	attrs := []any{"status", resp.Status}
	for _, field := range []string{"cache-control", "cdn-cache-control", "expires", "age", "last-modified", "vary", "content-encoding"} {
		if resp.Header.Has(field) {
			attrs = append(attrs, field, resp.Header[field])
		}
	}
	trace.Step(o.cfg.Log, "origin", start, append(attrs, "set-cookie", resp.Header.Has("set-cookie"), "signed", resp.Header.Has(policy.SignatureHeader))...)
	return resp, nil
}
