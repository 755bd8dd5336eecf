package engine

import "github.com/crowdcache/crowdcache/internal/core/wire"

// Keep checks and stores a chunk that another peer hands over, or without its data,
// the new FMD of one that is here. Its error is a [wire.Refusal].
func (e *Engine) Keep(m *wire.HandoverChunk) error {
	f, hasData := m.FMD, len(m.Data) > 0
	switch {
	case !e.trust.acceptsHandover(f), wire.IsLarge(f), m.Index >= len(f.Body.IDs):
		return &wire.Refusal{Code: wire.Invalid}
	case hasData && f.Body.Verify(m.Index, m.Data) != nil:
		return &wire.Refusal{Code: wire.Invalid}
	case !hasData && !e.cfg.Store.Has(f.Body.IDs[m.Index]):
		return &wire.Refusal{Code: wire.Unknown}
	case f.Body.Length > e.cfg.Store.MaxLength():
		return &wire.Refusal{Code: wire.Busy}
	}

	serves := min(max(m.Serves, 1), e.site().MostServes())
	if adopted := e.copies.adopt(f, serves); !adopted {
		return &wire.Refusal{Code: wire.Outdated}
	}
	if !hasData {
		return nil
	}
	hold := e.cfg.Store.Hold()
	defer hold.Release()
	if err := hold.Add(f.Body.IDs[m.Index], m.Data); err != nil {
		e.cfg.Warn(err)
		return &wire.Refusal{Code: wire.Failed}
	}
	return nil
}
