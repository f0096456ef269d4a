package sync

import (
	"context"
	stdsync "sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// A mutex is its object's guard and nothing more, so wait/guard.go has its
// invariants. The depth of a recursive hold is private, and dies with the holder.

// A Mutex lets one goroutine in one process at a time through. Waiters are served
// in arrival order, though for about 1 ms a newcomer may pass them.
type Mutex struct {
	base
	reentry
	inheritance *inheritance // or nil
}

// reentry counts the locks of a recursive handle beyond the first.
type reentry struct{ extra atomic.Int64 }

// again is a lock by a handle that holds the mutex and is not plain.
func (r *reentry) again(h *object.Handle) error {
	if mode(h.Mode) == errorChecking {
		return ErrDeadlock
	}
	r.extra.Add(1)
	return nil
}

// unwind undoes one of those locks, if there is any.
func (r *reentry) unwind() bool {
	for n := r.extra.Load(); n > 0; n = r.extra.Load() {
		if r.extra.CompareAndSwap(n, n-1) {
			return true
		}
	}
	return false
}

// OpenMutex opens the named mutex, or makes it.
func OpenMutex(name string, opts ...Option) (*Mutex, error) {
	c := configure(opts)
	return newMutex(open(name, c, block.Settings{Kind: block.Mutex, Features: c.features}, nil))
}

// InheritMutex returns the mutex that the parent passed under key. It is
// error-checking or recursive if the parent's handle was.
func InheritMutex(key string) (*Mutex, error) { return newMutex(inherit(key, block.Mutex)) }

func newMutex(o base, err error) (*Mutex, error) {
	if err != nil {
		return nil, err
	}
	return &Mutex{base: o, inheritance: newInheritance(o.h)}, nil
}

// Lock waits for the mutex. It returns nil exactly when the mutex is held, also
// if its last holder died: see [Mutex.Abandoned]. It gives ctx's error if that
// ends first, and fs.ErrClosed if the handle is closed.
func (m *Mutex) Lock(ctx context.Context) error { return m.lock(ctx, wait.Patient) }

func (m *Mutex) lock(ctx context.Context, p wait.Patience) error {
	if ctx.Err() == nil && m.h.QuickLock() {
		return nil
	}
	err := m.enter(ctx)
	if err == nil {
		err = m.acquire(ctx, p)
		m.h.Exit()
	}
	return m.h.Op("lock", err)
}

func (m *Mutex) acquire(ctx context.Context, p wait.Patience) error {
	if mode(m.h.Mode) != plain && m.guard.Mine() {
		return m.again(m.h)
	}
	if m.inheritance != nil { // which keeps the handle off the quick path too
		return m.inheritance.lock(ctx, p)
	}
	if m.h.CountUse(); p.Tries() {
		_, err := m.guard.TryLock()
		return m.unlessGone(err)
	}
	return m.lockGuard(ctx, p)
}

// TryLock is Lock, but reports false rather than wait.
func (m *Mutex) TryLock() (bool, error) { return tried(m.lock(context.Background(), wait.Brief)) }

// Unlock releases the mutex. It gives [ErrNotHeld] unless this handle holds it.
func (m *Mutex) Unlock() error {
	if m.extra.Load() == 0 && m.h.QuickUnlock() {
		return nil
	}
	return m.release("unlock", func() bool {
		if m.unwind() {
			return true
		}
		held := m.guard.Unlock()
		if held && m.inheritance != nil {
			m.inheritance.unlocked(wait.Unfailing)
		}
		return held
	})
}

// Abandoned reports whether a holder died and nobody has unlocked since. If so,
// what the mutex guards may be half changed: repair it before you unlock.
func (m *Mutex) Abandoned() bool {
	if m.h.Enter() != nil {
		return false
	}
	defer m.h.Exit()
	return m.guard.Abandoned()
}

// Locker returns the mutex as a Locker of Go's own package sync. Its methods
// cannot be cancelled, and panic where Lock and Unlock would give an error.
func (m *Mutex) Locker() stdsync.Locker { return locker{m.lock, m.Unlock} }

type locker struct {
	lock   func(context.Context, wait.Patience) error
	unlock func() error
}

func (l locker) Lock()   { must(l.lock(context.Background(), wait.Unfailing)) }
func (l locker) Unlock() { must(l.unlock()) }

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// Close releases the mutex if this handle holds it, which does not count as a
// death, and wakes the handle's waiters with fs.ErrClosed. Closing again does nothing.
func (m *Mutex) Close() error {
	m.h.CloseWith(func() bool {
		if m.inheritance != nil {
			m.inheritance.letGo(wait.Instant)
		}
		return false
	})
	return nil
}
