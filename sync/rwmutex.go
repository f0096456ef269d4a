package sync

import (
	"context"
	stdsync "sync"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - Readers and writers all queue for the one guard, so neither side starves.
//   - A reader counts itself in its slot and lets go of the guard. If it dies, its
//     count goes stale with its slot.
//   - A writer keeps the guard, waits until no slot has a count, and only then puts
//     its Ref in the state word. So a death before that abandons nothing, and
//     whoever takes the guard and finds a Ref there knows that a writer died inside.

// A writerWord is the state word: the writer that is inside, if any.
type writerWord uint64

// writerDied marks that a writer died inside, and none has unlocked since.
const writerDied writerWord = 1 << 63

func (w writerWord) ref() block.Ref { return block.RefIn(uint64(w)) }

// readerTag is the tag of one who waits for a read lock.
const readerTag = 1

// An RWMutex lets in many readers or one writer, in arrival order. A waiting
// writer holds up later readers, so, as with Go's own, read locks must not nest.
type RWMutex struct {
	base
	reentry
}

// OpenRWMutex opens the named read-write mutex, or makes it. [Recursive] applies
// to the write lock.
func OpenRWMutex(name string, opts ...Option) (*RWMutex, error) {
	return newRWMutex(open(name, configure(opts), block.Settings{Kind: block.RWMutex}, nil))
}

// InheritRWMutex returns the read-write mutex that the parent passed under key.
func InheritRWMutex(key string) (*RWMutex, error) { return newRWMutex(inherit(key, block.RWMutex)) }

func newRWMutex(o base, err error) (*RWMutex, error) {
	if err != nil {
		return nil, err
	}
	return &RWMutex{base: o}, nil
}

func (m *RWMutex) writer() writerWord { return writerWord(m.h.State().Load()) }

// pass takes the guard, and notes the death of a writer that was inside.
func (m *RWMutex) pass(ctx context.Context, p wait.Patience, tag uint64) error {
	if p.Tries() {
		// The guard alone may be held by a reader who is only passing.
		if e, draining := m.h.Lines.First(wait.Takers); draining && m.h.Alive(e.Ref()) || m.h.Alive(m.writer().ref()) {
			return errs.Busy
		}
	}
	w := m.guard.Waiter(p)
	w.Tag = tag
	if _, err := m.guard.LockAs(ctx, &w, nil); err != nil {
		w.Leave()
		return err
	}
	w.Pass()
	if m.writer().ref() != 0 {
		m.h.State().Store(uint64(writerDied))
		fault.Point("rwmutex.noted")
	}
	return m.unlessGone(nil)
}

// Lock waits until it is the only holder. It returns nil exactly when the lock is
// held, also if a reader or a writer died: see [RWMutex.Abandoned]. It gives ctx's
// error if that ends first, and fs.ErrClosed if the handle is closed.
func (m *RWMutex) Lock(ctx context.Context) error { return m.lock(ctx, wait.Patient) }

func (m *RWMutex) lock(ctx context.Context, p wait.Patience) error {
	return m.do(ctx, "lock", func() error {
		if mode(m.h.Mode) != plain && m.writer().ref() == m.h.Ref {
			return m.again(m.h)
		}
		if mode(m.h.Mode) != plain && m.h.Held(m.h.Ref) > 0 {
			return ErrDeadlock
		}
		if err := m.pass(ctx, p, 0); err != nil {
			return err
		}
		if err := m.drain(ctx, p); err != nil {
			m.guard.Unlock()
			return err
		}
		race.Acquire(m.h.ID)
		m.h.State().Or(uint64(m.h.Ref))
		fault.Point("rwmutex.writing")
		return nil
	})
}

// drain waits for the readers to leave, one after another.
func (m *RWMutex) drain(ctx context.Context, p wait.Patience) error {
	w := m.h.Lines.Waiter(wait.Takers, p)
	defer w.Leave()
	for r := range m.h.Refs {
		for m.h.Held(r) > 0 {
			if p.Tries() && m.h.Alive(r) {
				return errs.Busy
			}
			_, err := w.Look(ctx)
			if seen := m.h.HeldWord(r).Load(); err == nil && m.h.Held(r) > 0 {
				w.Expect(m.h.HeldWord(r), seen)
				w.Watch(r)
				err = w.Wait(ctx)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// TryLock is Lock, but reports false rather than wait.
func (m *RWMutex) TryLock() (bool, error) { return tried(m.lock(context.Background(), wait.Brief)) }

// Unlock releases the write lock. It gives [ErrNotHeld] unless this handle holds it.
func (m *RWMutex) Unlock() error {
	return m.release("unlock", func() bool {
		if m.unwind() {
			return true
		}
		w := m.writer()
		if w.ref() != m.h.Ref || !m.h.State().CompareAndSwap(uint64(w), 0) {
			return false
		}
		fault.Point("rwmutex.written")
		return m.guard.Unlock()
	})
}

// RLock waits until no writer holds the lock or is ahead in line. Cancellation,
// Close and a holder's death are as for Lock.
func (m *RWMutex) RLock(ctx context.Context) error { return m.readLock(ctx, wait.Patient) }

func (m *RWMutex) readLock(ctx context.Context, p wait.Patience) error {
	return m.do(ctx, "read-lock", func() error {
		if mode(m.h.Mode) != plain && m.writer().ref() == m.h.Ref {
			return ErrDeadlock
		}
		if err := m.pass(ctx, p, readerTag); err != nil {
			return err
		}
		m.h.AddHeld(1)
		fault.Point("rwmutex.reading")
		m.guard.Unlock()
		return nil
	})
}

// TryRLock is RLock, but reports false rather than wait.
func (m *RWMutex) TryRLock() (bool, error) {
	return tried(m.readLock(context.Background(), wait.Brief))
}

// RUnlock releases one read lock. It gives [ErrNotHeld] unless this handle has one.
func (m *RWMutex) RUnlock() error {
	return m.release("read-unlock", func() bool {
		race.Release(m.h.ID)
		held := m.h.AddHeld(-1)
		fault.Point("rwmutex.read")
		m.h.Lines.Wake(wait.Takers)
		return held
	})
}

// Abandoned reports whether a writer died and no writer has unlocked since. If so,
// what the lock guards may be half changed. A reader's death abandons nothing.
func (m *RWMutex) Abandoned() bool {
	if m.h.Enter() != nil {
		return false
	}
	defer m.h.Exit()
	w := m.writer()
	if w.ref() != 0 && !m.h.Alive(w.ref()) && m.writer() == w {
		return true
	}
	return m.writer()&writerDied != 0
}

// Locker returns the write lock as a Locker, as [Mutex.Locker] does.
func (m *RWMutex) Locker() stdsync.Locker { return locker{m.lock, m.Unlock} }

// Close releases this handle's locks, which does not count as a death, and wakes
// its waiters with fs.ErrClosed. Closing again does nothing.
func (m *RWMutex) Close() error {
	m.h.CloseWith(func() bool {
		if w := m.writer(); w.ref() == m.h.Ref {
			m.h.State().Store(uint64(w & writerDied))
			fault.Point("rwmutex.closed")
		}
		return false
	})
	return nil
}
