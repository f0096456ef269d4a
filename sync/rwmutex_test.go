package sync_test

import (
	"context"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

func twoRWMutexes(t *testing.T, opts ...sync.Option) (a, b *sync.RWMutex) {
	opts = append(opts, sync.Dir(t.TempDir()))
	return use(sync.OpenRWMutex("rw", opts...))(t), use(sync.OpenRWMutex("rw", opts...))(t)
}

func TestReadersShareAndAWriterIsAlone(t *testing.T) {
	a, b := twoRWMutexes(t)
	is(t, true)(a.TryRLock())
	is(t, true)(a.TryRLock())
	is(t, true)(b.TryRLock())
	for _, reader := range []*sync.RWMutex{b, a, a} {
		is(t, false)(a.TryLock())
		is(t, false)(b.TryLock())
		require.NoError(t, reader.RUnlock())
	}
	is(t, true)(a.TryLock())
	is(t, false)(a.TryRLock())
	is(t, false)(b.TryRLock())
}

func TestUnlockOfTheWrongSideChangesNothing(t *testing.T) {
	a, b := twoRWMutexes(t)
	require.ErrorIs(t, a.RUnlock(), sync.ErrNotHeld)
	require.NoError(t, a.RLock(t.Context()))
	require.ErrorIs(t, a.Unlock(), sync.ErrNotHeld)
	require.ErrorIs(t, b.RUnlock(), sync.ErrNotHeld)
	is(t, false)(b.TryLock())
	require.NoError(t, a.RUnlock())

	require.NoError(t, a.Lock(t.Context()))
	require.ErrorIs(t, a.RUnlock(), sync.ErrNotHeld)
	is(t, false)(b.TryRLock())
}

func TestWaitingWriterHoldsUpReadersUntilItGivesUp(t *testing.T) {
	a, b := twoRWMutexes(t)
	require.NoError(t, a.RLock(t.Context()))
	ctx, giveUp := context.WithCancel(t.Context())
	writer := start(t, func() error { return b.Lock(ctx) })
	awaitWaiting(t, a, anyList, 1)
	is(t, false)(a.TryRLock())
	require.ErrorIs(t, b.Unlock(), sync.ErrNotHeld, "the writer only waits")
	reader := start(t, func() error { return a.RLock(t.Context()) })
	awaitWaiting(t, a, anyList, 2)

	giveUp()
	require.ErrorIs(t, writer(), context.Canceled)
	require.NoError(t, reader())
}

func TestReadersAndWritersTakeTurnsInArrivalOrder(t *testing.T) {
	m, _ := twoRWMutexes(t)
	require.NoError(t, m.Lock(t.Context()))
	const arrivals = "RWRRWR"
	entered := make(chan byte, len(arrivals))
	var results []func() error
	for i, side := range []byte(arrivals) {
		through := map[byte]passage{'R': reading(m), 'W': writing(m)}[side]
		results = append(results, start(t, func() error { return through(t.Context(), func() { entered <- side }) }))
		awaitWaiting(t, m, anyList, i+1)
	}
	require.NoError(t, m.Unlock())
	var order []byte
	for _, result := range results {
		require.NoError(t, result())
		order = append(order, <-entered)
	}
	require.Equal(t, arrivals, string(order))
}

func TestErrorCheckingRefusesToChangeSides(t *testing.T) {
	m, _ := twoRWMutexes(t, sync.ErrorChecking())
	require.NoError(t, m.RLock(t.Context()))
	require.ErrorIs(t, m.Lock(proctest.Context(t)), sync.ErrDeadlock)
	require.NoError(t, m.RUnlock())
	require.NoError(t, m.Lock(t.Context()))
	require.ErrorIs(t, m.RLock(proctest.Context(t)), sync.ErrDeadlock)
	require.NoError(t, m.Unlock())
}

func TestReadersNeverSeeHalfAWrite(t *testing.T) {
	a, b := twoRWMutexes(t)
	var left, right int
	together(t, 6, func(i int) (err error) {
		m := []*sync.RWMutex{a, b}[i%2]
		for round := 0; round < 300 && err == nil; round++ {
			if i < 2 {
				err = writing(m)(t.Context(), func() { left++; runtime.Gosched(); right++ })
			} else {
				err = reading(m)(t.Context(), func() { seen := left; runtime.Gosched(); assert.Equal(t, seen, right) })
			}
		}
		return err
	})
	require.Equal(t, 600, right)
}
