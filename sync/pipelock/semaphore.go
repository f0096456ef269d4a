package pipelock

// Invariant: the value is the number of bytes in the pipe. Each call is one
// read or one write, so a death leaves it either done or not begun.

import (
	"bytes"
	"context"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/tokens"
)

const semaphoreKind = "pipelock.Semaphore"

// A Semaphore is a pipe that holds one byte for each unit of its value. Units
// have no owner: anybody may post, and nothing undoes a Wait. It is a
// link.Handle.
type Semaphore struct{ handle }

// OpenSemaphore opens the semaphore at path. If nobody has it open, it starts
// at initial, which is from 0 to 1,000,000, or to 4,096 on macOS and FreeBSD.
func OpenSemaphore(path string, initial int) (*Semaphore, error) {
	if initial < 0 || initial > tokens.Max {
		return nil, errs.Op("open semaphore", path, errs.Invalid("initial value %d, not from 0 to %d", initial, tokens.Max))
	}
	p, err := tokens.Open(path, bytes.Repeat([]byte{token}, initial))
	if err != nil {
		return nil, errs.Op("open semaphore", path, err)
	}
	return &Semaphore{newHandle(semaphoreKind, path, nil, p)}, nil
}

// InheritSemaphore returns the semaphore that the parent passed under key, or
// fs.ErrNotExist if there is none.
func InheritSemaphore(key string) (*Semaphore, error) {
	h, _, err := inherit(semaphoreKind, key)
	if err != nil {
		return nil, errs.Op("inherit semaphore", key, err)
	}
	return &Semaphore{h}, nil
}

// Wait waits for a unit and takes it. It returns the context's error if that
// ends first, or fs.ErrClosed if the handle is closed, and has then taken
// nothing. The death of a process that was to post goes unnoticed.
func (s *Semaphore) Wait(ctx context.Context) error {
	return errs.Op("wait", s.name, s.gate.Wait(ctx, func(ctx context.Context) error {
		_, err := s.pipes[0].Take(ctx)
		return err
	}))
}

// Post adds a unit, and never waits. It returns fs.ErrInvalid if the pipe is
// full, which it never is below the initial value.
func (s *Semaphore) Post() error {
	return errs.Op("post", s.name, s.gate.Do(func() error { return s.pipes[0].Put(token) }))
}

// Close wakes this handle's waiters with fs.ErrClosed, and leaves the value as
// it is. Closing again does nothing.
func (s *Semaphore) Close() error { return s.close() }
