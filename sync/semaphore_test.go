package sync_test

import (
	"context"
	"io/fs"
	"math"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

func twoSemaphores(t *testing.T, initial int, opts ...sync.Option) (a, b *sync.Semaphore) {
	opts = append(opts, sync.Dir(t.TempDir()))
	return use(sync.OpenSemaphore("s", initial, opts...))(t), use(sync.OpenSemaphore("s", 0, opts...))(t)
}

func TestPermitsAreCountedOverAllHandles(t *testing.T) {
	a, b := twoSemaphores(t, 5)
	is(t, 5)(b.Value())
	require.NoError(t, a.Acquire(t.Context(), 3))
	is(t, false)(b.TryAcquire(3))
	require.ErrorIs(t, b.Acquire(proctest.Soon(t), 3), context.DeadlineExceeded)
	is(t, 2)(b.Value())
	is(t, true)(b.TryAcquire(1))
	is(t, true)(b.TryWait())
	is(t, false)(b.TryWait())
	is(t, true)(b.TryAcquire(0))
	require.NoError(t, a.Release(2))
	is(t, 2)(b.Value())
	require.NoError(t, b.Close())
	is(t, 3)(a.Value()) // what b acquired is back, and what it waited for is not
}

func TestBadCountsChangeNothing(t *testing.T) {
	a, b := twoSemaphores(t, 4, sync.Ceiling(4))
	require.NoError(t, a.Acquire(t.Context(), 2))
	require.NoError(t, b.Wait(t.Context()))
	for _, n := range []int{3, math.MaxInt} {
		require.ErrorIs(t, a.Release(n), sync.ErrNotHeld)
	}
	require.ErrorIs(t, b.Release(1), sync.ErrNotHeld)
	for _, n := range []int{-1, math.MinInt} {
		require.ErrorIs(t, a.Release(n), fs.ErrInvalid)
	}
	for _, n := range []int{-1, math.MinInt, 5, math.MaxInt} {
		require.ErrorIs(t, a.Acquire(proctest.Context(t), n), fs.ErrInvalid)
		require.ErrorIs(t, errOf(a.TryAcquire(n)), fs.ErrInvalid)
	}
	is(t, 1)(a.Value())
	require.NoError(t, a.Release(2))
	is(t, 3)(a.Value())
}

func TestPostStopsAtTheCeiling(t *testing.T) {
	a, b := twoSemaphores(t, 0, sync.Ceiling(1))
	require.NoError(t, a.Post())
	require.ErrorIs(t, b.Post(), fs.ErrInvalid)
	require.NoError(t, a.Acquire(t.Context(), 1))
	require.ErrorIs(t, b.Post(), fs.ErrInvalid, "the acquired permit will come back")
	require.NoError(t, a.Release(1))
	is(t, 1)(b.Value())

	full, _ := twoSemaphores(t, math.MaxInt32)
	require.ErrorIs(t, full.Post(), fs.ErrInvalid)
	is(t, true)(full.TryAcquire(math.MaxInt32))
	is(t, 0)(full.Value())
}

func TestSmallRequestsDoNotStarveALargeOne(t *testing.T) {
	a, b := twoSemaphores(t, 2)
	ctx, giveUp := context.WithCancel(t.Context())
	large := start(t, func() error { return a.Acquire(ctx, 3) })
	proctest.Until(t, "newcomers must queue", func() bool { return !sync.LinesOf(a).MayPass(wait.Takers) })
	awaitWaiting(t, a, wait.Takers, 1)
	is(t, false)(b.TryAcquire(1))
	small := start(t, func() error { return b.Acquire(t.Context(), 1) })
	awaitWaiting(t, a, wait.Takers, 2)
	is(t, 2)(a.Value())

	giveUp()
	require.ErrorIs(t, large(), context.Canceled)
	require.NoError(t, small())
}

func TestOneReleaseAdmitsAllThatFit(t *testing.T) {
	a, b := twoSemaphores(t, 4)
	require.NoError(t, a.Acquire(t.Context(), 4))
	release := start(t, func() error {
		awaitWaiting(t, a, wait.Takers, 4)
		return a.Release(4)
	})
	together(t, 4, func(int) error { return b.Acquire(t.Context(), 1) })
	require.NoError(t, release())
	is(t, 0)(a.Value())
}

func TestEachPostIsTakenOnce(t *testing.T) {
	a, b := twoSemaphores(t, 0)
	together(t, 8, func(i int) (err error) {
		for round := 0; round < 500 && err == nil; round++ {
			if s := []*sync.Semaphore{a, b}[i%2]; i < 4 {
				err = s.Wait(t.Context())
			} else {
				err = s.Post()
			}
		}
		return err
	})
	is(t, 0)(a.Value())
}

func TestHoldersNeverExceedThePermits(t *testing.T) {
	a, b := twoSemaphores(t, 5)
	var out atomic.Int64
	together(t, 6, func(i int) (err error) {
		s, n := []*sync.Semaphore{a, b}[i%2], 1+i%3
		for round := 0; round < 300 && err == nil; round++ {
			if err = s.Acquire(t.Context(), n); err == nil {
				assert.LessOrEqual(t, out.Add(int64(n)), int64(5))
				runtime.Gosched()
				out.Add(int64(-n))
				err = s.Release(n)
			}
		}
		return err
	})
	is(t, 5)(a.Value())
}
