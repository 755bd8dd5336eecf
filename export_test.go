package crowdcache

import "github.com/crowdcache/crowdcache/internal/strong/coherent"

// TuneStrong lets a test change what a peer's strong reads run on.
func (c *Config) TuneStrong(tune func(*coherent.Config)) { c.tuneStrong = tune }
