package sync_test

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	stdsync "sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

// mutex is what Mutex and RWMutex both offer.
type mutex interface {
	object
	Lock(context.Context) error
	TryLock() (bool, error)
	Unlock() error
	Abandoned() bool
	Locker() stdsync.Locker
}

// bothMutexes runs a test with a way to open handles on one Mutex, and then on one RWMutex.
func bothMutexes(t *testing.T, test func(t *testing.T, open func(...sync.Option) mutex)) {
	t.Run("Mutex", func(t *testing.T) { test(t, opener(t, sync.OpenMutex)) })
	t.Run("RWMutex", func(t *testing.T) { test(t, opener(t, sync.OpenRWMutex)) })
}

func opener[T mutex](t *testing.T, open func(string, ...sync.Option) (T, error)) func(...sync.Option) mutex {
	dir := sync.Dir(t.TempDir())
	return func(opts ...sync.Option) mutex { return use(open("m", append(opts, dir)...))(t) }
}

func TestUnlockOfWhatIsNotHeldChangesNothing(t *testing.T) {
	bothMutexes(t, func(t *testing.T, open func(...sync.Option) mutex) {
		holder := open()
		require.ErrorIs(t, holder.Unlock(), sync.ErrNotHeld)
		is(t, true)(holder.TryLock())
		for _, other := range []mutex{open(), open(sync.ErrorChecking()), open(sync.Recursive())} {
			require.ErrorIs(t, other.Unlock(), sync.ErrNotHeld)
			is(t, false)(other.TryLock())
		}
		require.NoError(t, holder.Unlock())
		require.ErrorIs(t, holder.Unlock(), sync.ErrNotHeld)
		is(t, true)(open().TryLock())
	})
}

func TestPlainMutexWaitsForItsOwnHandle(t *testing.T) {
	bothMutexes(t, func(t *testing.T, open func(...sync.Option) mutex) {
		m := open()
		require.NoError(t, m.Lock(t.Context()))
		is(t, false)(m.TryLock())
		require.ErrorIs(t, m.Lock(proctest.Soon(t)), context.DeadlineExceeded)
		require.NoError(t, start(t, m.Unlock)(), "any goroutine may unlock")
		is(t, true)(m.TryLock())
	})
}

func TestErrorCheckingMutexRefusesASecondLock(t *testing.T) {
	bothMutexes(t, func(t *testing.T, open func(...sync.Option) mutex) {
		m, other := open(sync.ErrorChecking()), open()
		require.NoError(t, m.Lock(t.Context()))
		require.ErrorIs(t, m.Lock(proctest.Context(t)), sync.ErrDeadlock)
		require.ErrorIs(t, errOf(m.TryLock()), sync.ErrDeadlock)
		is(t, false)(other.TryLock())
		require.NoError(t, m.Unlock())
		is(t, true)(other.TryLock())
	})
}

func TestRecursiveMutexNeedsAnUnlockForEachLock(t *testing.T) {
	bothMutexes(t, func(t *testing.T, open func(...sync.Option) mutex) {
		m, other := open(sync.Recursive()), open()
		require.NoError(t, m.Lock(t.Context()))
		require.NoError(t, m.Lock(proctest.Context(t)))
		is(t, true)(m.TryLock())
		require.ErrorIs(t, m.Lock(proctest.Cancelled()), context.Canceled)
		for range 3 {
			is(t, false)(other.TryLock())
			require.NoError(t, m.Unlock())
		}
		require.ErrorIs(t, m.Unlock(), sync.ErrNotHeld)
		is(t, true)(other.TryLock())
	})
}

func TestLockerSuitsTheStandardLibrary(t *testing.T) {
	bothMutexes(t, func(t *testing.T, open func(...sync.Option) mutex) {
		m := open()
		cond, ready := stdsync.NewCond(m.Locker()), false
		cond.L.Lock()
		is(t, false)(open().TryLock())
		signaller := start(t, func() error {
			cond.L.Lock()
			ready = true
			cond.Signal()
			return m.Unlock()
		})
		for !ready {
			cond.Wait()
		}
		cond.L.Unlock()
		require.NoError(t, signaller())
		require.Panics(t, cond.L.Unlock)
	})
}

func TestAbandonedLastsUntilAnUnlock(t *testing.T) {
	for _, name := range []string{"mutex", "writers behind a writer"} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, kindNamed(name), unrelated)
			m, holder := s.main().(mutex), keeping(s.actor())
			require.False(t, m.Abandoned())
			is(t, false)(m.TryLock())
			holder.Kill()
			require.True(t, m.Abandoned())

			closer := s.open(s.dir, named).main().(mutex)
			is(t, true)(closer.TryLock())
			require.NoError(t, closer.Close())
			require.ErrorIs(t, m.Unlock(), sync.ErrNotHeld)
			require.True(t, m.Abandoned(), "neither Close nor a failed Unlock is a repair")

			is(t, true)(m.TryLock())
			require.NoError(t, m.Unlock())
			require.False(t, m.Abandoned())
		})
	}
}

var inheritsHeldMutex = proctest.NewRole("inherits a held mutex", func([]string) {
	proctest.Say(errors.Is(errOf(sync.InheritEvent("m")), sync.ErrMismatch))
	m := proctest.Must(sync.InheritMutex("m"))
	proctest.Say(errors.Is(errOf(sync.InheritMutex("m")), fs.ErrNotExist))
	proctest.Say(errors.Is(m.Unlock(), sync.ErrNotHeld), proctest.Must(m.TryLock()))
	proctest.Check(m.Lock(background))
	proctest.Say(errors.Is(m.Lock(background), sync.ErrDeadlock))
})

func TestChildInheritsTheMutexAndItsModeButNoHold(t *testing.T) {
	m := use(sync.OpenMutex("", sync.Dir(t.TempDir()), sync.ErrorChecking()))(t)
	require.NoError(t, m.Lock(t.Context()))
	child := inheritsHeldMutex.Start(t, link.Handles{"m": m})
	child.Expect("true").Expect("true").Expect("true false")
	require.NoError(t, m.Unlock())
	child.Expect("true").Wait()
	require.True(t, m.Abandoned(), "to exit while holding is to die")
}

// A handle that is much used no longer tells Close of its calls in progress.
func TestCloseRacingABusyHandleLeavesTheMutexFree(t *testing.T) {
	proctest.NoLeaks(t)
	open := opener(t, sync.OpenMutex)
	other := open()
	for range 100 {
		m, warm := open(), make(chan struct{})
		looping := start(t, func() error {
			for uses := 0; ; uses++ {
				if uses == 2000 {
					close(warm)
				}
				if err := errors.Join(m.Lock(background), m.Unlock()); err != nil {
					return err
				}
			}
		})
		next(t, warm)
		require.NoError(t, m.Close())
		require.ErrorIs(t, looping(), fs.ErrClosed)
		is(t, true)(other.TryLock())
		require.ErrorIs(t, m.Unlock(), fs.ErrClosed)
		require.NoError(t, other.Unlock())
	}
}

func TestUncontendedLockAllocatesNothing(t *testing.T) {
	for _, k := range kinds {
		if !k.has(exclusive) || strings.Contains(k.name, "monitor") {
			continue
		}
		t.Run(k.name, func(t *testing.T) {
			s, ctx := newStage(t, k, separate), proctest.Context(t)
			require.NoError(t, s.keep(ctx, func() {}))
			use := []passage{s.pass}
			if k.has(held) {
				use = append(use, s.keep)
			}
			for _, through := range use {
				require.Zero(t, testing.AllocsPerRun(100, func() { proctest.Check(through(ctx, func() {})) }))
			}
		})
	}
}
