package visitor

import (
	"context"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/link"
)

// catchUp asks a node for the purges that concern the store. From then on the node
// passes on new ones unasked.
func (v *Visitor) catchUp(ctx context.Context, node *link.Link) {
	defer v.engine.CaughtUp()
	if len(v.site.Keys) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, nodeTimeout)
	defer cancel()
	var reply *wire.Purges
	asked := v.platform.Now()
	request := v.purges.Request(v.engine.Unswept().UnixMilli())
	if err := node.Ask(ctx, request, wire.Into(&reply)); err != nil {
		return
	}
	if err := v.applyPurges(reply); err == nil {
		v.engine.Swept(asked)
	}
}

// applyPurges deletes what purges cover. A browser takes only one message's worth of those that
// it has missed, as each takes a millisecond to check. If there are more, all older copies go.
func (v *Visitor) applyPurges(m *wire.Purges) error {
	news, valid := v.purges.Add(v.site, v.platform.Now(), m.Purges)
	if m.More && valid && len(m.Purges) > 0 {
		v.engine.Sweep(time.UnixMilli(m.Purges[len(m.Purges)-1].At + 1))
	} else if len(news) > 0 {
		v.engine.Sweep(time.Time{})
	}
	if !valid {
		return &wire.Refusal{Code: wire.Invalid}
	}
	return nil
}
