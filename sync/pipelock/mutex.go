package pipelock

// Invariant: there is one token. It is in the pipe, or with the one party that
// holds the mutex, and a holder's death loses it.

import (
	"context"
	"sync"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/tokens"
)

var (
	// ErrDeadlock is the result of locking an [ErrorChecking] mutex through the
	// handle that holds it.
	ErrDeadlock = errs.Deadlock
	// ErrNotHeld is the result of [Mutex.Unlock] or [Cond.Wait] when the handle
	// does not hold the mutex.
	ErrNotHeld = errs.NotHeld
)

// A Kind says what Lock does on a handle that already holds the mutex. Handles
// on one mutex may differ in kind.
type Kind int

// With ErrorChecking and Recursive the handle is the owner, so each goroutine
// needs its own.
const (
	Plain         Kind = iota // it waits, so goroutines that share the handle exclude one another
	ErrorChecking             // it gives ErrDeadlock
	Recursive                 // it succeeds, and n locks need n unlocks
)

const mutexKind = "pipelock.Mutex"

// A Mutex is a pipe that holds one byte while nobody holds the lock. It is a
// link.Handle: a child inherits the mutex and its kind, never a hold on it.
type Mutex struct {
	handle
	kind Kind

	mu    sync.Mutex
	depth int // guarded by mu; 0 unless this handle has the token
}

// OpenMutex opens the mutex at path. It starts unlocked if nobody has it open.
func OpenMutex(path string, kind Kind) (*Mutex, error) {
	if kind < Plain || kind > Recursive {
		return nil, errs.Op("open mutex", path, errs.Invalid("unknown kind %d", kind))
	}
	p, err := tokens.Open(path, []byte{token})
	if err != nil {
		return nil, errs.Op("open mutex", path, err)
	}
	return &Mutex{handle: newHandle(mutexKind, path, []byte{byte(kind)}, p), kind: kind}, nil
}

// InheritMutex returns the mutex that the parent passed under key, or
// fs.ErrNotExist if there is none.
func InheritMutex(key string) (*Mutex, error) {
	h, note, err := inherit(mutexKind, key)
	if err != nil {
		return nil, errs.Op("inherit mutex", key, err)
	}
	return &Mutex{handle: h, kind: Kind(note[0])}, nil
}

// Lock waits for the mutex. It returns the context's error if that ends first,
// or fs.ErrClosed if the handle is closed, and has then taken nothing. If the
// holder dies, nothing but those two ends the wait.
func (m *Mutex) Lock(ctx context.Context) error {
	return errs.Op("lock", m.name, m.lock(ctx, 1))
}

func (m *Mutex) lock(ctx context.Context, depth int) error {
	return m.gate.Wait(ctx, func(ctx context.Context) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		if held, err := m.lockAgain(depth); held {
			return err
		}
		if _, err := m.pipes[0].Take(ctx); err != nil {
			return err
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.depth = depth
		return nil
	})
}

// lockAgain settles a lock by the handle that is the owner already.
func (m *Mutex) lockAgain(depth int) (held bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.depth == 0 || m.kind == Plain:
		return false, nil
	case m.kind == ErrorChecking:
		return true, ErrDeadlock
	}
	m.depth += depth
	return true, nil
}

// Unlock undoes one Lock, and never waits. It returns [ErrNotHeld] unless this
// handle holds the mutex.
func (m *Mutex) Unlock() error { return errs.Op("unlock", m.name, m.unlock(1)) }

func (m *Mutex) unlock(depth int) error {
	return m.whileHeld(func() error {
		if m.depth > depth {
			m.depth -= depth
			return nil
		}
		if err := m.pipes[0].Put(token); err != nil {
			return err
		}
		m.depth = 0
		return nil
	})
}

// whileHeld runs do under mu, if this handle holds the mutex.
func (m *Mutex) whileHeld(do func() error) error {
	return m.gate.Do(func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.depth == 0 {
			return ErrNotHeld
		}
		return do()
	})
}

// Close wakes this handle's waiters with fs.ErrClosed, and unlocks the mutex if
// this handle holds it. Closing again does nothing.
func (m *Mutex) Close() error {
	return errs.Op("close mutex", m.name, m.gate.Close(func() error {
		defer closeAll(m.pipes)
		if m.depth == 0 {
			return nil
		}
		return m.pipes[0].Put(token)
	}))
}
