// Package sync lets processes on one machine take turns: mutexes, semaphores,
// conditions, monitors, barriers and events.
//
// Unlike flock, they serve waiters in order, take a context, and make no system
// call unless somebody has to sleep. Any process may be killed at any moment:
// what it held is released, and the next holder can find out.
//
// Each OpenX makes the object if it is missing. A named object stays until
// [Remove]. The name "" makes one that only children can reach: pass the handle
// to link.Start, and call InheritX in the child. A child inherits the object,
// never a hold on it.
//
// Every handle is safe for concurrent use. A call that returns an error had no
// effect, unless it says otherwise. A Try call gives up after about 10 ms if a
// stopped process is in its way.
package sync

import (
	"context"
	"errors"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// This package wraps these errors with the operation and the name, so test for them with
// [errors.Is]. Where they fit, the errors of package io/fs and of the context
// are used too.
var (
	// ErrDeadlock says that an error-checking handle tried to lock what it holds.
	ErrDeadlock = errs.Deadlock
	// ErrNotHeld says that this handle does not hold what it tried to release.
	ErrNotHeld = errs.NotHeld
	// ErrBroken says that a party died or gave up at the barrier.
	ErrBroken = errors.New("barrier is broken")
	// ErrBusy says that Remove found the object held or waited on.
	ErrBusy = errs.Busy
	// ErrGone says that the object was removed.
	ErrGone = errs.Gone
	// ErrMismatch says that the name exists as another kind or with other settings.
	ErrMismatch = errs.Mismatch
	// ErrCorrupt says that a file is damaged.
	ErrCorrupt = errs.Corrupt
	// ErrVersion says that a newer Pipepost made the object.
	ErrVersion = errs.Version
)

// Remove deletes the named object, and gives [ErrBusy] if it is held or waited
// on. Its handles give [ErrGone] from then on, and the next OpenX makes a new one.
// An object too damaged to open is deleted as it is.
func Remove(name string, opts ...Option) error {
	return errs.Op("remove", name, object.Remove(configure(opts).dir, name, func(h *object.Handle) error {
		if !h.Kind.IsLock() {
			return errs.Because(ErrMismatch, "it is a %s", h.Kind)
		}
		o := newBase(h)
		if isAwaited(h) {
			return ErrBusy
		}
		if err := o.lockGuard(context.Background(), wait.Brief); err != nil {
			return err
		}
		defer o.guard.LetGo()
		if heldByLiving(h) > 0 || isAwaited(h) {
			return ErrBusy
		}
		return h.End()
	}))
}

// isAwaited reports whether a live process waits on the object.
func isAwaited(h *object.Handle) bool {
	for r := range h.Lines.Records {
		if h.Alive(r.Ref()) {
			return true
		}
	}
	return false
}
