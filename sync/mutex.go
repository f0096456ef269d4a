package sync

import (
	"context"
	stdsync "sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
)

// A mutex is its object's guard and nothing more, so control/guard.go has its
// invariants. The depth of a recursive hold is private, and dies with the holder.

// A Mutex lets one goroutine in one process at a time through. Waiters are served
// in arrival order, though for about 1 ms a newcomer may pass them.
type Mutex struct {
	object
	reentry
}

// reentry counts the locks of a recursive handle beyond the first.
type reentry struct{ extra atomic.Int64 }

// again is a lock by a handle that holds the mutex and is not plain.
func (r *reentry) again(h *control.Handle) error {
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
	return newMutex(open(name, configure(opts), control.Settings{Kind: control.Mutex}, nil))
}

// InheritMutex returns the mutex that the parent passed under key. It is
// error-checking or recursive if the parent's handle was.
func InheritMutex(key string) (*Mutex, error) { return newMutex(inherit(key, control.Mutex)) }

func newMutex(o object, err error) (*Mutex, error) {
	if err != nil {
		return nil, err
	}
	return &Mutex{object: o}, nil
}

// Lock waits for the mutex. It returns nil exactly when the mutex is held, also
// if its last holder died: see [Mutex.Abandoned]. It gives ctx's error if that
// ends first, and fs.ErrClosed if the handle is closed.
func (m *Mutex) Lock(ctx context.Context) error {
	if ctx.Err() == nil && m.guard.QuickLock() {
		return nil
	}
	err := m.enter(ctx)
	if err == nil {
		m.h.CountUse()
		err = m.lock(ctx)
		m.h.Exit()
	}
	return errs.Op("lock", m.h.Name, err)
}

func (m *Mutex) lock(ctx context.Context) error {
	if mode(m.h.Mode) != plain && m.guard.Mine() {
		return m.again(m.h)
	}
	if ctx == control.Briefly {
		_, err := m.guard.TryLock()
		return m.unlessGone(err)
	}
	return m.lockGuard(ctx)
}

// TryLock is Lock, but reports false rather than wait.
func (m *Mutex) TryLock() (bool, error) { return tried(m.Lock(control.Briefly)) }

// Unlock releases the mutex. It gives [ErrNotHeld] unless this handle holds it.
func (m *Mutex) Unlock() error {
	if m.extra.Load() == 0 && m.guard.QuickUnlock() {
		return nil
	}
	return m.release("unlock", func() bool { return m.unwind() || m.guard.Unlock() })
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
func (m *Mutex) Locker() stdsync.Locker { return locker{m.Lock, m.Unlock} }

type locker struct {
	lock   func(context.Context) error
	unlock func() error
}

func (l locker) Lock()   { must(l.lock(control.Doggedly)) }
func (l locker) Unlock() { must(l.unlock()) }

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// Close releases the mutex if this handle holds it, which does not count as a
// death, and wakes the handle's waiters with fs.ErrClosed. Closing again does nothing.
func (m *Mutex) Close() error {
	m.h.Close()
	return nil
}
