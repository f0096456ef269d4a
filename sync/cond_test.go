package sync_test

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

func condAndMutexes(t *testing.T, opts ...sync.Option) (c *sync.Cond, m, other *sync.Mutex) {
	dir := sync.Dir(t.TempDir())
	return use(sync.OpenCond("c", dir))(t), use(sync.OpenMutex("m", append(opts, dir)...))(t), use(sync.OpenMutex("m", dir))(t)
}

func TestCondWaitNeedsTheMutex(t *testing.T) {
	c, m, other := condAndMutexes(t)
	require.ErrorIs(t, c.Wait(proctest.Context(t), nil), fs.ErrInvalid)
	require.ErrorIs(t, c.Wait(proctest.Context(t), m), sync.ErrNotHeld)
	is(t, true)(other.TryLock())
	require.ErrorIs(t, c.Wait(proctest.Context(t), m), sync.ErrNotHeld)
	require.NoError(t, other.Unlock())
	require.Zero(t, waiting(c, anyList))
}

func TestSignalWithNoWaiterIsForgotten(t *testing.T) {
	c, m, _ := condAndMutexes(t)
	require.NoError(t, c.Signal())
	require.NoError(t, c.Broadcast())
	require.NoError(t, m.Lock(t.Context()))
	require.ErrorIs(t, c.Wait(proctest.Soon(t), m), context.DeadlineExceeded)
	require.ErrorIs(t, c.Wait(proctest.Cancelled(), m), context.Canceled)
	require.NoError(t, m.Unlock())
}

func TestCondWaitReturnsHoldingARecursiveMutexAtItsDepth(t *testing.T) {
	for _, want := range []error{nil, context.Canceled, fs.ErrClosed} {
		t.Run(fmt.Sprint(want), func(t *testing.T) {
			c, m, other := condAndMutexes(t, sync.Recursive())
			for range 3 {
				require.NoError(t, m.Lock(t.Context()))
			}
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			waiter := start(t, func() error { return c.Wait(ctx, m) })
			require.NoError(t, other.Lock(proctest.Context(t)), "it is released whole")
			end := map[error]func() error{nil: c.Signal, fs.ErrClosed: c.Close, context.Canceled: func() error { cancel(); return nil }}
			require.NoError(t, end[want]())
			awaitWaiting(t, m, anyList, 1)
			require.NoError(t, other.Unlock())
			require.ErrorIs(t, waiter(), want)
			for range 3 {
				require.NoError(t, m.Unlock())
			}
			require.ErrorIs(t, m.Unlock(), sync.ErrNotHeld)
		})
	}
}

func TestCondWaiterLearnsThatTheSignallerDiedHolding(t *testing.T) {
	s := newStage(t, kindNamed("mutex"), unrelated)
	c, m := use(sync.OpenCond("c", sync.Dir(s.dir)))(t), s.main().(*sync.Mutex)
	require.NoError(t, m.Lock(t.Context()))
	waiter := start(t, func() error { return c.Wait(t.Context(), m) })
	holder := keeping(s.actor())
	require.NoError(t, c.Signal())
	holder.Kill()
	require.NoError(t, waiter())
	require.True(t, m.Abandoned())
}

func TestNoWakeUpIsLost(t *testing.T) {
	c, m, other := condAndMutexes(t)
	const rounds = 2000
	turn := 0
	together(t, 2, func(i int) (err error) {
		m := []*sync.Mutex{m, other}[i]
		err = m.Lock(t.Context())
		for round := 0; round < rounds && err == nil; round++ {
			if turn%2 != i {
				err = c.Wait(t.Context(), m)
			}
			assert.Equal(t, i, turn%2, "woke with no signal")
			turn++
			err = cmp.Or(err, c.Signal())
		}
		return cmp.Or(err, m.Unlock())
	})
	require.Equal(t, 2*rounds, turn)
}

// testPriorities parks a waiter for each priority, and signals them one by one.
// Priority 0 stands for a plain Wait.
func testPriorities(t *testing.T, o sync.Object, await func(priority int) error, signal func() error) {
	priorities := []int{5, 0, math.MaxInt, -3, 5, 1, math.MinInt, 0}
	woken := make(chan int)
	for i, priority := range priorities {
		go func() {
			assert.NoError(t, await(priority))
			woken <- i
		}()
		awaitWaiting(t, o, wait.Parked, i+1)
	}
	var order []int
	for range priorities {
		require.NoError(t, signal())
		order = append(order, next(t, woken))
		require.Equal(t, len(priorities)-len(order), waiting(o, wait.Parked))
	}
	require.Equal(t, []int{6, 3, 1, 7, 5, 0, 4, 2}, order)
}

func TestCondSignalsTheLowestPriorityThenTheEarliest(t *testing.T) {
	c, m, _ := condAndMutexes(t)
	testPriorities(t, c, func(priority int) error {
		if err := m.Lock(t.Context()); err != nil {
			return err
		}
		if priority == 0 {
			return cmp.Or(c.Wait(t.Context(), m), m.Unlock())
		}
		return cmp.Or(c.WaitPriority(t.Context(), m, priority), m.Unlock())
	}, c.Signal)
}
