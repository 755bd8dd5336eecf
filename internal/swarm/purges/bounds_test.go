package purges

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/crowdcache/crowdcache/internal/core/purge"
	"github.com/crowdcache/crowdcache/internal/core/task"
	"github.com/crowdcache/crowdcache/internal/core/wire"
	"github.com/crowdcache/crowdcache/internal/swarm/rpc"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

func TestAPeerMayAskForMissedPurgesOnceASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tasks := task.NewGroup()
		defer tasks.Close()
		s := New(Config{Book: new(purge.Book), Tasks: tasks}, rpc.NewServer(tasks, nil, nil))
		ask := func(from wire.PeerID) error {
			return s.HandleRequest(t.Context(), wire.Contact{ID: from}, new(wire.RequestPurges), func(wire.Message) error { return nil })
		}
		expectBusy := func(when string) {
			if err := ask("a"); err == nil || wire.RefusalFor(err).Code != wire.Busy {
				t.Errorf("%s it got %v", when, err)
			}
		}

		for range 4 {
			swarmtest.Must(t, ask("a"))
		}
		expectBusy("after a burst of 4")
		swarmtest.Must(t, ask("b"))
		time.Sleep(990 * time.Millisecond)
		expectBusy("within the second")
		time.Sleep(10 * time.Millisecond)
		swarmtest.Must(t, ask("a"))
		expectBusy("twice in the next")
	})
}
