// Package machine finds out how much memory this process may use.
package machine

import (
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/pbnjay/memory"
)

// assumed stands in where the system does not say.
const assumed = 1 << 30

// Memory returns the machine's memory in bytes, or the limit of the process's container or systemd unit if that is less.
func Memory() int64 {
	total := int64(memory.TotalMemory())
	if total <= 0 {
		total = assumed
	}
	return limited(os.DirFS("/"), total)
}

// limited applies the limits of the process's control group and of those above it.
func limited(root fs.FS, bytes int64) int64 {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // Only Linux has them.
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		file, limitsMemory := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Join("/", group); limitsMemory; group = path.Dir(group) {
			text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", controller, group, file))
			if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
				bytes = min(bytes, limit)
			}
			if group == "/" {
				break
			}
		}
	}
	return bytes
}
