package pipelock

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/link"
)

var condWaiter = proctest.NewRole("condition waiter", func([]string) {
	m, c := proctest.Must(InheritMutex("m")), proctest.Must(InheritCond("c"))
	proctest.Check(m.Lock(background))
	proctest.Say("locked")
	proctest.Check(c.Wait(background, m))
	proctest.Check(m.Unlock())
})

// waitInChild returns once a child is on the roll and has unlocked m.
func waitInChild(t *testing.T, c *Cond, m *Mutex) *proctest.Child {
	child := condWaiter.Start(t, link.Handles{"m": m, "c": c}).Expect("locked")
	require.NoError(t, m.Lock(proctest.Context(t)))
	require.NoError(t, m.Unlock())
	return child
}

// waitHere is waitInChild for a goroutine, which must come back holding m.
func waitHere(ctx context.Context, t *testing.T, c *Cond, m *Mutex) <-chan error {
	require.NoError(t, m.Lock(proctest.Context(t)))
	result := async(func() error {
		err := c.Wait(ctx, m)
		assert.NoError(t, m.Unlock())
		return err
	})
	require.NoError(t, m.Lock(proctest.Context(t)))
	require.NoError(t, m.Unlock())
	return result
}

func enrolled(t *testing.T, c *Cond) (n int) {
	require.NoError(t, c.edit(proctest.Context(t), func(r *roll) error { n = len(r.waiting); return nil }))
	return n
}

// withRoll runs do at a time when no other party can be holding the roll.
func withRoll(t *testing.T, c *Cond, do func()) {
	require.NoError(t, c.edit(proctest.Context(t), func(*roll) error { do(); return nil }))
}

func TestLaterWaiterCannotStealASignal(t *testing.T) {
	c, m := cond(t, ""), mutex(t, "", Plain)
	require.NoError(t, c.Signal(), "with no waiter it is forgotten")
	early := waitInChild(t, c, m)
	withRoll(t, c, early.Stop)
	require.NoError(t, c.Signal())
	ctx, cancel := context.WithCancel(background)
	late := waitHere(ctx, t, c, m)
	awaitParked(t, 1)
	cancel()
	assert.ErrorIs(t, <-late, context.Canceled)
	early.Continue()
	early.Wait()
}

func TestSignalWakesTheOldestAndBroadcastTheRest(t *testing.T) {
	path := tempPath(t)
	c, other, m := cond(t, path), cond(t, path), mutex(t, "", Plain)
	ctx, cancel := context.WithCancel(background)
	gone := waitHere(ctx, t, c, m)
	oldest := waitHere(proctest.Context(t), t, c, m)
	child := waitInChild(t, c, m)
	rest := []<-chan error{waitHere(proctest.Context(t), t, c, m), waitHere(proctest.Context(t), t, other, m)}
	cancel()
	assert.ErrorIs(t, <-gone, context.Canceled)

	require.NoError(t, other.Signal())
	assert.NoError(t, <-oldest)
	assert.Equal(t, 3, enrolled(t, c))
	require.NoError(t, c.Broadcast())
	child.Wait()
	for _, r := range rest {
		assert.NoError(t, <-r)
	}
}

func TestSignalRacingCancellationWakesExactlyOne(t *testing.T) {
	c, m := cond(t, ""), mutex(t, "", Plain)
	for range 200 {
		ctx, cancel := context.WithCancel(background)
		first, second := waitHere(ctx, t, c, m), waitHere(proctest.Context(t), t, c, m)
		go cancel()
		require.NoError(t, c.Signal())
		if <-first == nil {
			require.Equal(t, 1, enrolled(t, c))
			require.NoError(t, c.Signal())
		}
		require.NoError(t, <-second)
	}
}

func TestNoWakeUpIsLost(t *testing.T) {
	path, lock, ctx := tempPath(t), tempPath(t), proctest.Context(t)
	var wg sync.WaitGroup
	turn := 0
	for me := range 2 {
		c, m := cond(t, path), mutex(t, lock, Plain)
		wg.Go(func() {
			for range 1000 {
				err := m.Lock(ctx)
				for err == nil && turn != me {
					err = c.Wait(ctx, m)
				}
				turn = 1 - me
				if !assert.NoError(t, errors.Join(err, c.Signal(), m.Unlock())) {
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestKilledWaiterCostsOneSignal(t *testing.T) {
	c, m := cond(t, ""), mutex(t, "", Plain)
	withRoll(t, c, waitInChild(t, c, m).Kill)
	live := waitHere(proctest.Context(t), t, c, m)
	require.NoError(t, c.Signal())
	require.NoError(t, c.Signal())
	assert.NoError(t, <-live)
}

func TestLostRollStillLetsWaitersLeave(t *testing.T) {
	c, m := cond(t, ""), mutex(t, "", Plain)
	result := waitHere(background, t, c, m)
	proctest.Must(c.list().Read(background, make([]byte, rollSize)))
	signal := async(c.Signal)
	require.NoError(t, c.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)
	assert.ErrorIs(t, <-signal, fs.ErrClosed)
}

func TestWaitReleasesARecursiveMutexWhole(t *testing.T) {
	path := tempPath(t)
	c, m, other := cond(t, ""), mutex(t, path, Recursive), mutex(t, path, Plain)
	require.NoError(t, errors.Join(m.Lock(background), m.Lock(background)))
	result := async(func() error { return c.Wait(proctest.Context(t), m) })
	require.NoError(t, errors.Join(other.Lock(proctest.Context(t)), c.Signal(), other.Unlock()))
	require.NoError(t, errors.Join(<-result, m.Unlock(), m.Unlock()))
	assert.ErrorIs(t, c.Wait(background, m), ErrNotHeld)
	assert.ErrorIs(t, c.Wait(background, nil), fs.ErrInvalid)
}

func TestClosingEitherHandleEndsWait(t *testing.T) {
	path := tempPath(t)
	c, other, m := cond(t, path), cond(t, path), mutex(t, "", Plain)
	result := waitHere(background, t, c, m)
	require.NoError(t, c.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)

	require.NoError(t, m.Lock(background))
	result = async(func() error { return other.Wait(background, m) })
	awaitParked(t, 1)
	require.NoError(t, m.Close())
	assert.ErrorIs(t, <-result, fs.ErrClosed)
	assert.Zero(t, enrolled(t, other))
}

func TestRollFillsUpAndWrapsAround(t *testing.T) {
	c, m := cond(t, ""), mutex(t, "", Plain)
	require.NoError(t, c.edit(background, func(r *roll) error {
		r.last = math.MaxUint32
		for i := range uint32(maxWaiters - 1) {
			r.waiting = append(r.waiting, i%3)
		}
		return nil
	}))
	ctx, cancel := context.WithCancel(background)
	last := waitHere(ctx, t, c, m)
	require.NoError(t, m.Lock(background))
	assert.ErrorIs(t, c.Wait(background, m), fs.ErrInvalid)
	require.NoError(t, m.Unlock())
	cancel()
	assert.ErrorIs(t, <-last, context.Canceled)
	most := 16382
	if sys.Portable {
		most = 126
	}
	assert.Equal(t, most-1, enrolled(t, c))
}
