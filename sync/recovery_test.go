package sync_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

// The timer stays off in these tests, so only the news of a death can wake a waiter.

func TestHoldersDeathItselfWakesAWaiter(t *testing.T) {
	forEach(t, held, []cast{unrelated}, func(t *testing.T, s *stage) {
		victim := keeping(s.actor())
		waiter := s.queue(s.self())
		proctest.OutlastOvertaking()
		victim.KillQuietly()
		require.Contains(t, next(t, waiter.lines), "in")
		waiter.leave()
	})
}

// A process's second goroutine takes over the record of its first, and so comes to stand
// before a waiter that went to sleep behind another process.
func TestWaiterWatchesAFollowerThatCameToStandBeforeIt(t *testing.T) {
	t.Parallel()
	s := newStage(t, kindNamed("mutex"), unrelated)
	keeper := keeping(s.self())
	victim := s.queue(s.actor())
	between := s.queue(s.actor())
	s.queue(victim)
	last := s.queue(s.actor())
	last.AwaitRest()

	keeper.leave()
	victim.through()
	between.through()
	victim.expect("in")
	victim.KillQuietly()
	last.expect("in, abandoned").leave()
}

func TestDeadWaiterStaysDeadWhenItsSlotRunsOutOfGenerations(t *testing.T) {
	t.Parallel()
	s := newStage(t, kindNamed("mutex"), unrelated)
	keeper := keeping(s.self())
	victim := s.queue(s.actor())
	b := sync.BlockOf(s.main())
	var dead block.Ref
	for r := range wait.Records(b) {
		dead = r.Ref()
	}
	victim.KillQuietly()
	keeper.leave()

	// This stands for nearly 2²⁴ handles that were opened in the slot, and closed.
	const lastGeneration = 1<<(block.RefBits-block.IndexBits) - 1
	b.SlotWord(dead).Store((lastGeneration - 1) << peer.IDBits)
	for range 4 {
		m, err := sync.OpenMutex("main", sync.Dir(s.dir))
		require.NoError(t, err)
		require.False(t, b.Attached(dead))
		require.NoError(t, m.Close())
	}
	proctest.OutlastOvertaking()
	is(t, true)(use(sync.OpenMutex("main", sync.Dir(s.dir)))(t).TryLock())
}
